"""A recording's stimuli, each with its response."""

from collections import Counter
from dataclasses import dataclass

import msgspec
import numpy as np

from brakebci.channels import match_channels
from brakebci.engine.settings import EventLabels
from brakebci.errors import InputError, listing, suggestion
from brakebci.signals import BRAKE_LIGHT, BRAKE_PEDAL, Float64Array, Marker, Recording

EARLIEST_S = 0.1
# The median pedal time of Haufe et al. 2011 stands in where no response was recorded.
DEFAULT_DEADLINE_S = 0.665
_LATEST_RESPONSE_S = 3.0
_PEDAL_PRESSED = 0.01
_MOST_TRIGGER_CODES = 256


@dataclass(frozen=True)
class Events:
    """Times on the sample axis. A response is NaN where none was recorded."""

    stimuli_s: Float64Array
    responses_s: Float64Array

    @property
    def deadlines_s(self) -> Float64Array:
        return np.where(np.isnan(self.responses_s), self.stimuli_s + DEFAULT_DEADLINE_S, self.responses_s)


def resolve_labels(
    labels: EventLabels, recordings: list[Recording], stimulus_option: str = "--stimulus"
) -> EventLabels:
    """Fill in the labels that brakebci's own recordings use, and refuse a label that no recording has."""
    counts = Counter(marker.label for recording in recordings for marker in _markers(recording, labels))
    if not labels.stimulus and BRAKE_LIGHT in counts:
        labels = msgspec.structs.replace(labels, stimulus=(BRAKE_LIGHT,))
    if not labels.response and labels.pedal is None and BRAKE_PEDAL in counts:
        labels = msgspec.structs.replace(labels, response=(BRAKE_PEDAL,))
    where = recordings[0].name if len(recordings) == 1 else "the recordings"
    present = f"The labels in {where} are: {listing([f'{label!r} ({n})' for label, n in counts.most_common()])}."
    if not counts:
        present = f"There are no markers in {where}; if a channel holds the events, name it with --trigger."
    if not labels.stimulus:
        raise InputError(f"Name the markers of the brake light with {stimulus_option}. {present}")
    for option, wanted in ((stimulus_option, labels.stimulus), ("--response", labels.response)):
        for label in wanted:
            if _key(label) not in map(_key, counts):
                raise InputError(f"No marker is labelled {label!r} ({option}).{suggestion(label, counts)} {present}")
    return labels


def find_events(recording: Recording, labels: EventLabels) -> Events:
    """Pair each stimulus with the first response that follows it before the next stimulus."""
    markers = _markers(recording, labels)
    stimuli_s = _times_s(markers, labels.stimulus)
    presses_s = _times_s(markers, labels.response) if labels.pedal is None else _presses_s(recording, labels.pedal)
    following_s = np.append(presses_s, np.inf)[np.searchsorted(presses_s, stimuli_s + EARLIEST_S, side="right")]
    limits_s = np.minimum(stimuli_s + _LATEST_RESPONSE_S, np.append(stimuli_s[1:], np.inf))
    return Events(stimuli_s, np.where(following_s <= limits_s, following_s, np.nan))


def _key(label: str) -> str:
    # BrainVision pads its labels, as in "Stimulus/S  1", and nobody counts those spaces.
    return " ".join(label.split())


def _times_s(markers: tuple[Marker, ...], labels: tuple[str, ...]) -> Float64Array:
    wanted = set(map(_key, labels))
    return np.unique([marker.time_s for marker in markers if _key(marker.label) in wanted]).astype(float)


def _channel(recording: Recording, name: str, option: str) -> Float64Array:
    (column,) = match_channels(
        [name], recording.layout.names, remedy=f"Name a channel of {recording.name} with {option}."
    )
    return np.asarray(np.nan_to_num(recording.samples[:, column]), float)


def _presses_s(recording: Recording, pedal: str) -> Float64Array:
    position = _channel(recording, pedal, "--pedal")
    rest = np.median(position)
    travel = position - rest
    # A pedal in 0..1 is taken as it is. Others rest at 255 or count in percent, so they are scaled by their travel.
    fullest = travel[np.argmax(np.abs(travel))]
    pressed = travel / (fullest if abs(fullest) > 1 or fullest < 0 else 1.0) >= _PEDAL_PRESSED - 1e-6
    return (np.flatnonzero(pressed[1:] & ~pressed[:-1]) + 1) / recording.layout.sfreq_hz


def _markers(recording: Recording, labels: EventLabels) -> tuple[Marker, ...]:
    if labels.trigger is None:
        return recording.markers
    values = _channel(recording, labels.trigger, "--trigger")
    codes = np.abs(values - np.median(values))
    if len(np.unique(codes)) > _MOST_TRIGGER_CODES or (codes != codes.round()).any():
        # An analogue channel, such as a photodiode: on or off.
        codes = (codes > codes.max() / 2).astype(float)
    steps = np.flatnonzero((codes[1:] != codes[:-1]) & (codes[1:] > 0)) + 1
    return (*recording.markers, *(Marker(i / recording.layout.sfreq_hz, f"{codes[i]:.0f}") for i in steps))
