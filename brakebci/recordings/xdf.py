"""Read XDF: one signal stream, and the markers of all the others."""

import contextlib
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from brakebci.channels import known_type
from brakebci.errors import InputError, suggestion
from brakebci.progress import track
from brakebci.recordings.events import Annotation, rising_steps
from brakebci.recordings.files import scratch_path, unpacked
from brakebci.recordings.stamps import effective_rate_hz, sample_positions, smooth_stamps, split_at_jumps
from brakebci.recordings.stored import DamagedFileError, StoredChannel, StoredSignal
from brakebci.recordings.xdf_chunks import copy_sound_chunks, survey_chunks
from brakebci.signals import Float32Array, Float64Array

_EEG_TYPE = re.compile(r"e[ex]g", re.IGNORECASE)
_MARKER_TYPE = re.compile(r"marker|trigger|event|stim", re.IGNORECASE)
_RATE_TOLERANCE = 0.001
_STAMP_JITTER_S = 0.05
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Stream:
    number: int  # as listed to the user
    id: int
    header: Element
    n_samples: int

    def text(self, tag: str) -> str:
        return _text(self.header, tag)

    @property
    def nominal_hz(self) -> float:
        return float(self.text("nominal_srate") or 0)

    @property
    def holds_numbers(self) -> bool:
        return self.text("channel_format") != "string" and self.n_samples > 0

    @property
    def is_eeg(self) -> bool:
        kind = self.text("type")
        return self.holds_numbers and bool(_EEG_TYPE.search(kind)) and not _MARKER_TYPE.search(kind)

    @property
    def holds_markers(self) -> bool:
        is_marker_like = not self.holds_numbers or self.nominal_hz == 0 or _MARKER_TYPE.search(self.text("type"))
        return self.n_samples > 0 and not self.is_eeg and bool(is_marker_like)

    def __str__(self) -> str:
        host, source = (self.text(tag) or "unknown" for tag in ("hostname", "source_id"))
        return (
            f"{self.number}: {self.text('name')!r} (type {self.text('type') or 'none'}, host {host}, "
            f"source id {source}, {self.nominal_hz:g} Hz, {self.n_samples} samples)"
        )


def read_xdf(path: Path, stream: str | None) -> StoredSignal:
    """Read the stream with that name or listed number, or the only EEG stream if None."""
    with unpacked(path, ".xdf") as plain, scratch_path("sound.xdf") as sound:
        survey = survey_chunks(plain)
        streams = [
            _Stream(number, stream_id, header, survey.n_samples[stream_id])
            for number, (stream_id, header) in enumerate(survey.headers.items(), 1)
        ]
        if survey.n_lost_bytes and not survey.n_samples:
            raise DamagedFileError("it breaks off before its first sample")
        signal = _choose(streams, stream, path)
        others = [other for other in streams if other.holds_markers and other is not signal]
        if survey.n_lost_bytes:
            copy_sound_chunks(plain, survey, sound)
        samples, loaded, complaints = _load(sound if survey.n_lost_bytes else plain, signal, others, path.name)

    stamps = loaded[signal.id]["time_stamps"]
    sfreq_hz = signal.nominal_hz or _measured_rate_hz(stamps, path)
    if survey.n_lost_bytes or complaints:
        lost = f"{survey.n_lost_bytes} bytes" if survey.n_lost_bytes else "parts"
        _log.warning(
            "%s is cut short or damaged; skipped %s and loaded %.1f s.", path.name, lost, len(stamps) / sfreq_hz
        )
    stretches = split_at_jumps(stamps, sfreq_hz)
    stamps = smooth_stamps(stamps, stretches, sfreq_hz)
    _check_rate(effective_rate_hz(stamps, stretches), sfreq_hz, len(stamps), path)
    placed: list[tuple[float, str]] = []
    for other in others:
        times, labels = _markers(other, loaded[other.id])
        placed += zip(sample_positions(times, stamps, stretches, sfreq_hz).tolist(), labels, strict=True)
    annotations = [Annotation(position / sfreq_hz, label) for position, label in placed if np.isfinite(position)]
    if n_dropped := len(placed) - len(annotations):
        hint = "" if annotations else " Check that their sender stamps them with the LSL clock."
        _log.warning(
            "%s: dropped %d of %d markers that lie outside the signal.%s", path.name, n_dropped, len(placed), hint
        )
    breaks = [stretch.start for stretch in stretches]
    return StoredSignal(_channels(signal, path), sfreq_hz, samples[: len(stamps)], annotations, breaks)


def _choose(streams: list[_Stream], wanted: str | None, path: Path) -> _Stream:
    if not any(stream.holds_numbers for stream in streams):
        problem, remedy = "holds no signal", "Record again with the EEG stream selected."
    else:
        remedy = "Choose one by name or number with --stream."
        if wanted is None:
            found = [stream for stream in streams if stream.is_eeg]
            problem = f"has {len(found)} EEG streams" if found else "has no EEG stream with samples"
        else:
            named = [stream for stream in streams if stream.text("name") == wanted]
            named = named or [stream for stream in streams if str(stream.number) == wanted]
            found = [stream for stream in named if stream.holds_numbers]
            problem = f"has {len(found) or 'no'} signal streams called {wanted!r}"
            if found:
                remedy = "Choose one by its number with --stream."
            elif not named:
                remedy += suggestion(wanted, [stream.text("name") for stream in streams if stream.holds_numbers])
        if len(found) == 1:
            return found[0]
    raise InputError(f"{path} {problem}. Its streams are {'; '.join(map(str, streams)) or 'none'}. {remedy}")


def _load(
    path: Path, signal: _Stream, others: list[_Stream], name: str
) -> tuple[Float32Array, dict[int, dict[str, Any]], list[logging.LogRecord]]:
    """Return the signal's samples, pyxdf's streams by id with clocks synchronised, and the errors that it logged."""
    import pyxdf

    samples = np.empty((signal.n_samples, int(signal.text("channel_count"))), dtype=np.float32)
    n_filled = percent_shown = 0
    progress = track(range(100), f"Reading {name}")

    def take_samples(values: Any, stamps: Float64Array, header: Any, stream_id: int) -> tuple[Any, Float64Array, Any]:
        # Left to pyxdf, the signal would be held twice: in chunks, and joined.
        nonlocal n_filled, percent_shown
        if stream_id != signal.id:
            return values, stamps, header
        samples[n_filled : n_filled + len(values)] = values
        n_filled += len(values)
        while percent_shown < 100 * n_filled // len(samples):
            percent_shown = next(progress) + 1
        return np.empty((0, 0)), stamps, header

    with path.open("rb") as file, _pyxdf_errors() as errors:
        try:
            ids = [stream.id for stream in (signal, *others)]
            loaded, _ = pyxdf.load_xdf(file, ids, on_chunk=take_samples, dejitter_timestamps=False)
        finally:
            for _ in progress:  # takes the bar off the terminal
                pass
    if n_filled == 0:
        raise DamagedFileError("none of its samples can be decoded")
    return samples, {stream["info"]["stream_id"]: stream for stream in loaded}, errors


@contextlib.contextmanager
def _pyxdf_errors() -> Iterator[list[logging.LogRecord]]:
    """Silence pyxdf, and yield the errors that it logs."""
    errors: list[logging.LogRecord] = []

    def withhold(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(withhold)
    try:
        yield errors
    finally:
        logger.removeFilter(withhold)


def _measured_rate_hz(stamps: Float64Array, path: Path) -> float:
    rate_hz = effective_rate_hz(stamps, split_at_jumps(stamps, np.inf))
    if rate_hz is None:
        raise InputError(f"The chosen stream of {path} has no sampling rate. Choose a regular one with --stream.")
    _log.warning("%s declares no sampling rate; using the %.2f Hz that its timestamps give.", path.name, rate_hz)
    return rate_hz


def _check_rate(effective_hz: float | None, nominal_hz: float, n_samples: int, path: Path) -> None:
    tolerance = max(_RATE_TOLERANCE, _STAMP_JITTER_S * nominal_hz / n_samples)
    if effective_hz is not None and abs(effective_hz / nominal_hz - 1) > tolerance:
        _log.warning(
            "%s declares %g Hz, but its timestamps give %.2f Hz. Markers keep to their samples; times count at %g Hz.",
            *(path.name, nominal_hz, effective_hz, nominal_hz),
        )


def _markers(stream: _Stream, loaded: dict[str, Any]) -> tuple[Float64Array, list[str]]:
    times, rows = loaded["time_stamps"], loaded["time_series"]
    if not stream.holds_numbers:
        return times, [",".join(filter(None, row)) for row in rows]
    if stream.nominal_hz > 0 and rows.shape[1] == 1:  # a sampled trigger line
        indices, codes = rising_steps(rows[:, 0])
        return times[indices], [str(code) for code in codes]
    return times, [",".join(str(value).removesuffix(".0") for value in row) for row in rows]


def _channels(stream: _Stream, path: Path) -> list[StoredChannel]:
    n_channels = int(stream.text("channel_count"))
    entries = stream.header.findall("desc/channels/channel")
    if len(entries) != n_channels:
        if entries:
            _log.warning("%s describes %d of %d channels; ignored the labels.", path.name, len(entries), n_channels)
        entries = [Element("channel")] * n_channels
    # A stream's type is no more than a default: EEG streams also carry triggers and pedals.
    default_type = None if stream.is_eeg else known_type(stream.text("type"))
    return [
        StoredChannel(
            _text(entry, "label") or _text(entry, "name"),
            known_type(_text(entry, "type")) or default_type,
            _text(entry, "unit"),
        )
        for entry in entries
    ]


def _text(element: Element, tag: str) -> str:
    return (element.findtext(tag) or "").strip()
