"""The daemon's side of the acquisition process: starting it, being woken by it, and ending it."""

import os
import select
import socket
import subprocess
import sys
import tempfile

import msgspec

from brakebci.service.notices import Connected, Notice, Order
from brakebci.service.ring import Ring, anonymous_file

_STOP_S = 2.0
_DECODER = msgspec.json.Decoder(Notice)


class Acquisition:
    """One acquisition process. `ring` is set once it has connected, and `ended` once it has said its last."""

    def __init__(self, order: Order) -> None:
        self._link, far_end = socket.socketpair()
        self._ring_descriptor = anonymous_file()
        descriptors = (far_end.fileno(), self._ring_descriptor)
        with far_end, tempfile.TemporaryFile() as settings:
            settings.write(msgspec.json.encode(order))
            settings.seek(0)
            # In a process group of its own it does not get the terminal's Ctrl-C: the daemon ends it, in order.
            # A session of its own would also be a scheduling group, which a busy Linux starves for seconds.
            # -P keeps files in the working folder from shadowing modules.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "brakebci.service.acquire", *map(str, descriptors)],
                stdin=settings,
                stdout=subprocess.DEVNULL,
                pass_fds=descriptors,
                process_group=0,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
        self._poller = select.poll()
        self._poller.register(self._link, select.POLLIN)
        self._unread = b""
        self.ring: Ring | None = None
        self.ended = False

    def is_ready(self, timeout_s: float) -> bool:
        """Sleep as `wait` does, and return whether that has something to read."""
        return bool(self._poller.poll(max(timeout_s, 0.0) * 1000))

    def wait(self, timeout_s: float) -> list[Notice]:
        """Sleep until a hop is ready, a notice comes or the time is over, and return the notices."""
        if not self.is_ready(timeout_s):
            return []
        received = self._link.recv(65536)
        if received == b"\n" and not self._unread:
            return []
        self.ended = not received
        *lines, self._unread = (self._unread + received).split(b"\n")
        notices: list[Notice] = [_DECODER.decode(line) for line in lines if line]
        for notice in notices:
            if isinstance(notice, Connected):
                self.ring = Ring(self._ring_descriptor, len(notice.layout.channels), notice.capacity)
        return notices

    def dismiss(self) -> None:
        """Ask the process to end, without waiting for it."""
        self._process.terminate()

    def close(self, timeout_s: float = _STOP_S) -> None:
        self.dismiss()
        try:
            self._process.wait(timeout_s)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._link.close()
        os.close(self._ring_descriptor)
