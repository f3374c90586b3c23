"""The decision loop."""

import itertools
import logging
import time
from collections.abc import Callable

import msgspec

from brakebci.config import Config, DetectorConfig
from brakebci.engine.model import Model
from brakebci.engine.settings import Threshold
from brakebci.errors import InputError
from brakebci.protocol import STATUS_PERIOD_S, State, Status
from brakebci.service.acquisition import Acquisition
from brakebci.service.notices import Absent, Connected, Notice, Refused
from brakebci.service.publisher import Publisher
from brakebci.service.ring import Chunk
from brakebci.service.session import Session
from brakebci.service.starter import choose_starter
from brakebci.signals import Layout

# How long an acquisition process gets to release its device before it is killed and replaced.
_HANDOVER_S = 1.0
# A source that is silent for this long is connected to afresh.
_RECONNECT_AFTER_S = 5.0
_LOG_PERIOD_S = 1.0
_log = logging.getLogger(__name__)


class Daemon:
    """Runs one model, or the starter that fits, on whatever the source sends, until `stopping` says so."""

    def __init__(self, config: Config, publisher: Publisher, model: Model | None, starters: list[Model]) -> None:
        self._config, self._publisher, self._model, self._starters = config, publisher, model, starters
        self._event_ids = itertools.count(1)
        self._session: Session | None = None
        self._ever_connected = False
        self._n_dropped_before = 0
        self._absence = ("no_source", "")
        self._replace_at_s: float | None = None
        self._last_samples_s = self._next_status_s = self._next_log_s = 0.0
        self._published: tuple[object, ...] = ()
        self._logged_state: State = "starting"

    def run(self, stopping: Callable[[], bool]) -> None:
        acquisition = Acquisition(self._config)
        try:
            while not stopping():
                self._serve(acquisition)
                if self._replace_at_s is not None and time.monotonic() > self._replace_at_s:
                    acquisition.close(timeout_s=0.0)
                    acquisition, self._replace_at_s = Acquisition(self._config), None
        finally:
            self._disconnect()
            self._publisher.send(self._idle_status("stopping", [], ""))
            acquisition.close()

    def _serve(self, acquisition: Acquisition) -> None:
        """Sleep until there is work or a heartbeat is due, and do it."""
        wait_s = self._next_status_s - time.monotonic()
        if self._replace_at_s is not None:
            time.sleep(max(wait_s, 0.0))
        else:
            notices = acquisition.wait(wait_s)
            if self._session is not None and acquisition.ring is not None:
                self._take_samples(acquisition, self._session, acquisition.ring.read())
            for notice in notices:
                self._take_notice(acquisition, notice)
            if acquisition.ended and self._replace_at_s is None:
                self._lose(acquisition, "source_lost", "The acquisition process ended unexpectedly; starting another.")
        self._report()

    def _take_samples(self, acquisition: Acquisition, session: Session, chunk: Chunk) -> None:
        now_s = time.monotonic()
        session.take(chunk, now_s)
        if len(chunk.stamps):
            self._last_samples_s = now_s
        elif now_s - self._last_samples_s > _RECONNECT_AFTER_S:
            self._lose(acquisition, "source_lost", f"No sample for {_RECONNECT_AFTER_S:g} s; connecting again.")
        else:
            session.check_stall(now_s)

    def _take_notice(self, acquisition: Acquisition, notice: Notice) -> None:
        if isinstance(notice, Connected):
            try:
                self._connect(acquisition, notice.layout)
                return
            except InputError as error:
                notice = Refused(str(error))
        if isinstance(notice, Refused):
            # At the start the user is there to mend it. Later the right source may come back.
            if not self._ever_connected:
                raise InputError(notice.message)
            self._lose(acquisition, "source_unusable", notice.message)
        elif not isinstance(notice, Absent):
            _log.warning("%s", notice.message)
        elif acquisition.ring is None:
            self._note_absence("no_source", notice.message)
        else:
            self._lose(acquisition, "source_lost", notice.message)

    def _connect(self, acquisition: Acquisition, layout: Layout) -> None:
        model = _adjusted(self._model or choose_starter(self._starters, layout), self._config.detector)
        self._last_samples_s = time.monotonic()
        max_age_s = self._config.detector.max_age_s
        self._session = Session(model, layout, self._publisher.send, self._event_ids, max_age_s, self._last_samples_s)
        if acquisition.ring is not None:
            acquisition.ring.wake_every(self._session.detector.frontend.step)
        self._ever_connected, self._absence = True, ("no_source", "")
        _log.info(
            "Connected to %s: %d channels at %g Hz. Model: %s.",
            self._config.source,
            len(layout.channels),
            layout.sfreq_hz,
            model.name,
        )
        if model.settings.training.starter:
            _log.warning(
                "The starter model %s was trained on simulation and is not calibrated for this driver. "
                "Make one that is with `brakebci calibrate`.",
                model.name,
            )

    def _lose(self, acquisition: Acquisition, reason: str, message: str) -> None:
        self._disconnect()
        self._note_absence(reason, message)
        acquisition.dismiss()
        self._replace_at_s = time.monotonic() + _HANDOVER_S

    def _disconnect(self) -> None:
        if self._session is not None:
            self._session.end_intent()
            self._n_dropped_before += self._session.dropped
            self._session = None

    def _note_absence(self, reason: str, message: str) -> None:
        if message != self._absence[1]:
            _log.warning("Waiting. %s", message)
        self._absence = (reason, message)

    def _idle_status(self, state: State, reasons: list[str], detail: str) -> Status:
        return Status(state, reasons, False, None, [], self._n_dropped_before, detail)

    def _report(self) -> None:
        """Publish the status if it is due or has changed."""
        if self._session is None:
            status = self._idle_status("waiting", [self._absence[0]], self._absence[1])
        else:
            status = self._session.status()
            status.dropped += self._n_dropped_before
        now_s, summary = time.monotonic(), (status.state, status.reasons, status.bad_channels, status.event)
        if now_s >= self._next_status_s:
            self._next_status_s = max(self._next_status_s + STATUS_PERIOD_S, now_s + STATUS_PERIOD_S / 2)
        elif summary == self._published:
            return
        self._published = summary
        self._publisher.send(status)
        # A state that flickers must not flood the log.
        if status.state != self._logged_state and now_s > self._next_log_s:
            self._logged_state, self._next_log_s = status.state, now_s + _LOG_PERIOD_S
            if self._session is not None:
                _log.info("%s.", ", ".join([status.state.capitalize(), *status.reasons, *status.bad_channels[:8]]))


def _adjusted(model: Model, config: DetectorConfig) -> Model:
    """Return the model with the user's changes to its threshold and timing."""
    settings, shift = model.settings, config.threshold_shift
    timing = {
        key: value for key in ("hold_s", "max_active_s", "refractory_s") if (value := getattr(config, key)) is not None
    }
    thresholds = tuple(Threshold(own.begin + shift, own.end + shift) for own in settings.thresholds)
    settings = msgspec.structs.replace(
        settings, thresholds=thresholds, quorum=msgspec.structs.replace(settings.quorum, **timing)
    )
    return Model(model.name, settings, model.session)
