"""The acquisition process. It serves one connection and then ends, so no driver's state outlives a fault."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from types import FrameType

import msgspec

from brakebci.config import Config
from brakebci.errors import InputError
from brakebci.service.notices import Absent, Connected, Notice, Order, Refused, Remark
from brakebci.service.ring import Ring
from brakebci.sources import add_pedals, open_source
from brakebci.sources.base import Source, SourceAbsentError

# Live, far less would do. This lets a sped-up replay ride out a busy moment.
_RING_S = 30.0
_MAX_RING_BYTES = 64 * 2**20
_READ_TIMEOUT_S = 0.05
_RETRY_S = 0.2
_GRACE_S = 1.5


def _tell(link: socket.socket, notice: Notice) -> None:
    link.sendall(msgspec.json.encode(notice) + b"\n")


def _connect(link: socket.socket, config: Config) -> Source:
    while True:
        try:
            return open_source(config)
        except SourceAbsentError as error:
            _tell(link, Absent(str(error)))
            time.sleep(_RETRY_S)


def _stream(link: socket.socket, source: Source, n_own_channels: int, ring_descriptor: int) -> None:
    layout = source.layout
    n_channels = len(layout.channels)
    capacity = max(min(round(_RING_S * layout.sfreq_hz), _MAX_RING_BYTES // (4 * n_channels)), 1)
    ring = Ring(ring_descriptor, n_channels, capacity)
    _tell(link, Connected(layout, capacity, layout.names[n_own_channels:]))
    while True:
        # Sleeping in the driver until a whole hop is there spares both processes all other wake-ups.
        samples, stamps = source.read(ring.n_until_wake(), _READ_TIMEOUT_S)
        if len(stamps):
            ring.write(samples, stamps)
            try:
                link.send(b"\n", socket.MSG_DONTWAIT)
            except BlockingIOError:
                continue  # The reader has many wake-ups to come already.
        while source.warnings:
            _tell(link, Remark(source.warnings.pop(0)))


def _end_with_daemon(link: socket.socket) -> None:
    with contextlib.suppress(OSError):
        link.recv(1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE_S)
    os._exit(1)  # The driver hangs.


def _leave(_number: int, _frame: FrameType | None) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A second signal must not cut short the board's release.
    sys.exit(0)


def main(link_descriptor: int, ring_descriptor: int, order: Order) -> None:
    signal.signal(signal.SIGTERM, _leave)
    link = socket.socket(fileno=link_descriptor)
    threading.Thread(target=_end_with_daemon, args=(link,), daemon=True).start()
    with contextlib.suppress(ConnectionError):
        try:
            eeg = _connect(link, order.config)
            with contextlib.closing(add_pedals(eeg, order.config, order.leg_channels)) as source:
                _stream(link, source, len(eeg.layout.channels), ring_descriptor)
        except SourceAbsentError as error:
            _tell(link, Absent(str(error)))
        except InputError as error:
            _tell(link, Refused(str(error)))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), msgspec.json.decode(sys.stdin.buffer.read(), type=Order))
