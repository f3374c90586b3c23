"""The rules of failing safe, on made-up messages and times."""

import collections
import json

import pytest

from brakebci.client._judge import Judge

PERIOD_S = 0.05


class Wire:
    """A daemon's messages, queued until the client polls. The daemon's clock is `ahead_s` ahead of the client's."""

    def __init__(self, ahead_s=0.0, max_intent_s=2.0):
        self.judge = Judge(max_intent_s, same_host=not ahead_s)
        self.now_s, self.ahead_s, self.run, self.event = 100.0, ahead_s, "first", None
        self.queue, self.seqs = [], collections.Counter()

    def send(self, topic, **fields):
        envelope = {"v": 1, "run": self.run, "seq": self.seqs[topic], "sent": self.now_s + self.ahead_s}
        self.seqs[topic] += 1
        self.queue.append([topic, json.dumps(envelope | fields).encode()])

    def beat(self, count=1, period_s=PERIOD_S, **fields):
        for _ in range(count):
            self.now_s += period_s
            status = {"state": "armed", "reasons": [], "bad_channels": [], "dropped": 0}
            self.send(b"status", **status | {"active": self.event is not None, "event": self.event} | fields)
        return self

    def brake(self, event, active=True, **fields):
        self.event = event if active else None
        numbers = {"t": 1.0, "sample_time": 1.0, "score": 5.0, "votes": 2, "quorum": 2, "ttl_ms": 100}
        self.send(b"brake", event=event, active=active, model="m", **numbers | fields)
        return self

    def poll(self, after_s=0.0):
        self.now_s += after_s
        batch, self.queue = self.queue, []
        return self.judge.update(batch, self.now_s)

    def arm(self):
        assert [self.beat().poll().armed for _ in range(3)] == [False, False, True]
        return self


@pytest.fixture(params=[0.0, 5000.0, -50.0], ids=["same host", "clock ahead", "clock behind"])
def wire(request):
    return Wire(request.param).arm()


def test_silence_means_no_assistance():
    intent = Wire().poll()
    assert (bool(intent), intent.armed, intent.state) == (False, False, "silent")


def test_an_intent_begins_once_lasts_and_ends(wire):
    intent = wire.brake(1).poll()
    assert (bool(intent), intent.began, intent.event) == (True, True, 1)
    intent = wire.beat().poll()
    assert (intent.active, intent.began, intent.event) == (True, False, 1)
    intent = wire.brake(1, active=False).poll()
    assert (intent.active, intent.began, intent.event, intent.armed) == (False, False, None, True)
    assert wire.brake(2).poll().began


def test_the_status_makes_up_for_lost_brake_messages(wire):
    wire.brake(1).queue.clear()
    assert wire.beat().poll().began
    wire.brake(1, active=False).queue.clear()
    assert not wire.beat().poll()


def test_silence_disarms_and_the_intent_does_not_come_back(wire):
    assert wire.brake(1).poll(0.0)
    assert wire.poll(0.149)
    intent = wire.poll(0.002)
    assert (intent.active, intent.armed, intent.state) == (False, False, "silent")
    assert not wire.arm().poll()
    assert wire.brake(2).poll()


@pytest.mark.parametrize("state", ["starting", "waiting", "warming", "degraded", "stopping"])
def test_any_other_state_disarms(wire, state):
    assert wire.brake(1).poll()
    intent = wire.beat(state=state, reasons=["stalled"]).poll()
    assert (intent.active, intent.armed, intent.state, intent.reasons) == (False, False, state, ("stalled",))
    assert not wire.arm().poll()


def test_a_new_run_disarms_and_numbers_its_events_afresh(wire):
    assert wire.brake(7).poll()
    wire.run, wire.event, wire.seqs = "second", None, collections.Counter()
    assert wire.arm().brake(1).poll().began


def test_heartbeats_that_are_too_slow_or_too_fast_do_not_arm():
    slow = Wire()
    assert not any(slow.beat(period_s=0.2).poll().armed for _ in range(10))
    assert not Wire().beat(10, period_s=0.001).poll().armed


def test_an_intent_from_before_arming_is_passed_over():
    wire = Wire()
    wire.event = 3
    assert not wire.arm().beat().poll()


def test_an_expired_brake_message_is_dropped(wire):
    assert not wire.brake(1).poll(0.11)
    assert wire.brake(2).poll(0.0)


def test_repeated_messages_are_dropped(wire):
    beginning = wire.brake(1).queue[:]
    assert wire.poll()
    ending = wire.brake(1, active=False).queue[:]
    wire.queue += beginning
    assert not wire.poll()
    wire.brake(2).queue += ending
    assert wire.poll().event == 2


def test_an_event_is_acted_on_once_even_under_a_new_number(wire):
    assert wire.brake(1).poll()
    assert not wire.brake(1, active=False).brake(1).poll()


def test_unknown_versions_are_dropped_and_unknown_fields_are_not(wire):
    assert not wire.brake(1, v=2).poll()
    assert wire.brake(2, colour="red").poll()
    assert wire.beat(4, v=2).poll().state == "silent"


@pytest.mark.parametrize(
    "frames", [[b"brake"], [b"brake", b"{"], [b"brake", b"\xff"], [b"status", b"[" * 5000], [b"brakes", b"{}"]], ids=len
)
def test_garbage_changes_nothing(wire, frames):
    wire.brake(1).queue.append(frames)
    assert wire.poll().active


def test_assistance_is_bounded_in_time():
    wire = Wire(max_intent_s=0.52).arm().brake(1)
    assert [wire.beat().poll().active for _ in range(20)] == [True] * 10 + [False] * 10


def test_the_driver_can_take_over(wire):
    assert wire.brake(1).poll()
    wire.judge.override()
    assert not wire.beat().poll()
    assert wire.brake(2).poll()


def test_a_slow_client_sees_the_present_and_not_the_backlog(wire):
    intent = wire.brake(1).beat(10).brake(1, active=False).beat(10).poll()
    assert (intent.armed, intent.active, intent.began) == (True, False, False)
    assert wire.brake(2).beat(10).poll().began


def test_a_dead_daemons_backlog_is_not_believed(wire):
    assert wire.beat(5).brake(1).beat().poll(1.0).state == "silent"


@pytest.mark.parametrize("ahead_s", [0.0, 5000.0])
def test_a_backlog_is_not_believed_at_the_first_poll_either(ahead_s):
    intent = Wire(ahead_s).beat(5).brake(1).beat().poll(60.0)
    assert (intent.armed, intent.active) == (False, False)
