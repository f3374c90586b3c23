"""What to believe of the daemon's messages. No I/O: messages and times are passed in."""

import math
from collections import deque
from dataclasses import dataclass

import msgspec

from brakebci.protocol import VERSION, Brake, Status

SILENCE_S = 0.15
_N_HEARTBEATS_TO_ARM = 3
# Status is also sent at each change. Messages closer than this do not count as separate heartbeats.
_SHORTEST_BEAT_S = 0.025
_N_OFFSETS = 200
_DECODERS: dict[bytes, msgspec.json.Decoder[Brake] | msgspec.json.Decoder[Status]] = {
    Brake.topic: msgspec.json.Decoder(Brake),
    Status.topic: msgspec.json.Decoder(Status),
}


@dataclass(frozen=True)
class Intent:
    """What a simulator may act on now. It is true exactly when `active` is.

    Attributes
    ----------
    active
        The driver is about to brake hard: assist.
    began
        This is the first poll to report this event. Use it for what must happen once, such as a sound.
    event
        The event's id while it is active, and otherwise None.
    armed
        The daemon is alive, on time and armed. Without that, no intent does not mean no danger.
    state, reasons
        The daemon's, as in `status`. The state is `silent` while nothing is heard from it.
    """

    active: bool
    began: bool
    event: int | None
    armed: bool
    state: str
    reasons: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.active


class Judge:
    """Follows one daemon at a time. `same_host` says that its clock is ours."""

    def __init__(self, max_intent_s: float, same_host: bool) -> None:
        self._max_intent_s = max_intent_s
        self._same_host = same_host
        self._follow(None)

    def _follow(self, run: str | None) -> None:
        self._run = run
        self._seqs: dict[bytes, int] = {}
        self._offsets_s: deque[float] = deque(maxlen=_N_OFFSETS)
        self._status: Status | None = None
        self._n_beats, self._last_beat_sent = 0, -math.inf
        self._event: int | None = None
        self._event_sent = 0.0
        self._last_event = self._reported_event = -1

    def update(self, batch: list[list[bytes]], now_s: float) -> Intent:
        """Take in the messages that came since the last call, oldest first, and return the intent at `now_s`."""
        messages = [message for frames in batch if (message := _decode(frames))]
        if messages and messages[-1].run != self._run:
            self._follow(messages[-1].run)
        messages = [message for message in messages if self._is_new(message)]
        if messages and not self._same_host:
            # The quickest message so far shows the clocks' difference best.
            self._offsets_s.append(now_s - messages[-1].sent)
        daemon_now_s = now_s - min(self._offsets_s, default=0.0)
        for message in messages:
            if isinstance(message, Status):
                self._take_status(message)
            elif not message.active or daemon_now_s - message.sent <= message.ttl_ms / 1000:
                self._take_intent(message)

        status = self._status
        alive = status is not None and abs(daemon_now_s - status.sent) <= SILENCE_S
        if not alive:
            self._n_beats = 0
        if not self._armed or daemon_now_s - self._event_sent > self._max_intent_s:
            self._event = None
        began = self._event is not None and self._event != self._reported_event
        self._reported_event = self._last_event
        state, reasons = (status.state, tuple(status.reasons)) if status and alive else ("silent", ())
        return Intent(self._event is not None, began, self._event, self._armed, state, reasons)

    def override(self) -> None:
        self._event = None

    @property
    def _armed(self) -> bool:
        # On another host's clock a dead daemon's backlog looks fresh, so there the heartbeats must be seen arriving.
        clock_known = self._same_host or len(self._offsets_s) >= _N_HEARTBEATS_TO_ARM
        return clock_known and self._n_beats >= _N_HEARTBEATS_TO_ARM

    def _is_new(self, message: Brake | Status) -> bool:
        if message.run != self._run or message.seq <= self._seqs.get(message.topic, -1):
            return False
        self._seqs[message.topic] = message.seq
        return True

    def _take_status(self, status: Status) -> None:
        late = self._status is not None and status.sent - self._status.sent > SILENCE_S
        if late or status.state != "armed":
            self._n_beats, self._event = 0, None
        if status.state == "armed" and status.sent - self._last_beat_sent >= _SHORTEST_BEAT_S:
            self._n_beats, self._last_beat_sent = self._n_beats + 1, status.sent
        self._status = status
        self._take_intent(status)

    def _take_intent(self, message: Brake | Status) -> None:
        if not message.active or message.event is None:
            self._event = None
        elif message.event > self._last_event:
            # An event is taken up once. One that began while we were not armed is of unknown age, and is passed over.
            self._last_event, self._event_sent = message.event, message.sent
            self._event = message.event if self._armed else None


def _decode(frames: list[bytes]) -> Brake | Status | None:
    if len(frames) != 2 or frames[0] not in _DECODERS:
        return None
    try:
        message = _DECODERS[frames[0]].decode(frames[1])
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
    return message if message.v == VERSION and message.run else None
