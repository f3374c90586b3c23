"""The client for a simulator's own loop."""

import time
from typing import Self

import zmq

from brakebci.client._judge import SILENCE_S, Intent, Judge
from brakebci.protocol import DEFAULT_ENDPOINT, Brake, Status, is_local

_MAX_MESSAGE_BYTES = 2**20
_MOST_PER_POLL = 10_000


class BrakeClient:
    """Subscribes to a daemon, which may start later or restart. Use it from one thread.

    Parameters
    ----------
    endpoint
        Where the daemon publishes.
    max_intent_s
        The longest that one event assists, whatever the daemon says.
    same_host
        Whether the daemon's clock is this machine's. None tells from the endpoint; pass False behind a tunnel.
    """

    def __init__(
        self, endpoint: str = DEFAULT_ENDPOINT, *, max_intent_s: float = 2.0, same_host: bool | None = None
    ) -> None:
        if not 0 < max_intent_s < float("inf"):
            raise ValueError(f"max_intent_s={max_intent_s} does not bound the assistance; use a time such as 2.0")
        self._judge = Judge(max_intent_s, is_local(endpoint) if same_host is None else same_host)
        self._socket = subscribe(endpoint, [Brake.topic, Status.topic])

    def poll(self, timeout_s: float = 0.0) -> Intent:
        """Return the intent now. Call it at every step of the simulation.

        With `timeout_s`, wait up to that long for a message first, but never so long that a dead daemon goes unnoticed.
        """
        batch: list[list[bytes]] = []
        wait_ms = round(1000 * min(max(timeout_s, 0.0), SILENCE_S / 3))
        while len(batch) < _MOST_PER_POLL and self._socket.poll(0 if batch else wait_ms):
            batch.append(self._socket.recv_multipart())
        return self._judge.update(batch, time.monotonic())

    def override(self) -> None:
        """End the current event's assistance, because the driver has taken over. The next event assists again."""
        self._judge.override()

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def subscribe(endpoint: str, topics: list[bytes]) -> zmq.Socket[bytes]:
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
    socket.maxmsgsize = _MAX_MESSAGE_BYTES
    for topic in topics:
        socket.subscribe(topic)
    connect(socket, endpoint)
    return socket


def connect(socket: zmq.Socket[bytes], endpoint: str) -> None:
    """Connect a new socket, or close it if the endpoint is malformed."""
    socket.linger = 0
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise ValueError(f"{endpoint!r} is no ZeroMQ endpoint. Write it like {DEFAULT_ENDPOINT}.") from error
