"""The daemon's ZeroMQ socket."""

import errno
import logging
import secrets
import socket
import time
from collections import defaultdict

import msgspec
import zmq

from brakebci.errors import InputError
from brakebci.protocol import DEFAULT_ENDPOINT, VERSION, Message, is_local

_LINGER_MS = 250
_MAX_SUBSCRIPTION_BYTES = 1024
_SEND_MORE = int(zmq.SNDMORE)
_log = logging.getLogger(__name__)


class Publisher:
    """Numbers and stamps messages. It never blocks: ZeroMQ drops what a stuck subscriber has no room for."""

    def __init__(self, endpoint: str) -> None:
        _check_endpoint(endpoint)
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.linger, self._socket.maxmsgsize = _LINGER_MS, _MAX_SUBSCRIPTION_BYTES
        try:
            self._socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            if error.errno == errno.EADDRINUSE:
                raise _in_use(endpoint) from error
            reason = zmq.strerror(error.errno or 0)
            raise InputError(
                f"Cannot publish on {endpoint!r}: {reason}. Write --bind like {DEFAULT_ENDPOINT}."
            ) from error
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        if not is_local(endpoint):
            _log.warning("%s is open to the network: whoever can reach it can read the scores and events.", endpoint)
        self._run = secrets.token_hex(8)
        self._seqs: defaultdict[bytes, int] = defaultdict(int)
        self._encode = msgspec.json.Encoder().encode

    def send(self, message: Message) -> None:
        topic = message.topic
        message.v, message.run, message.seq, message.sent = VERSION, self._run, self._seqs[topic], time.monotonic()
        self._socket.send(topic, _SEND_MORE)
        self._socket.send(self._encode(message))
        self._seqs[topic] += 1

    def close(self) -> None:
        self._socket.close()
        self._context.term()


def _in_use(endpoint: str) -> InputError:
    return InputError(
        f"{endpoint} is already in use, perhaps by another daemon. Stop that, or choose another port with --bind."
    )


def _check_endpoint(endpoint: str) -> None:
    transport, _, address = endpoint.partition("://")
    port = address.rpartition(":")[2]
    # ZeroMQ would take port 70000 for 4464.
    if transport != "ipc" and (transport != "tcp" or not (port == "*" or (port.isdecimal() and int(port) < 2**16))):
        raise InputError(
            f"Cannot publish on {endpoint!r}. Write --bind like {DEFAULT_ENDPOINT} or ipc:///run/brakebci/events."
        )
    if transport == "ipc":
        # ZeroMQ would take the path from a running daemon without a word.
        with socket.socket(socket.AF_UNIX) as probe:
            try:
                probe.connect(address)
            except OSError:
                return
        raise _in_use(endpoint)
