"""Write a recording as FIF, EDF or BDF."""

import logging
import math
import os
import tempfile
from pathlib import Path

import numpy as np

from brakebci.errors import InputError, listing
from brakebci.files import check_output, write_error
from brakebci.recordings.edf import PADDING_LABEL, TYPE_PREFIX
from brakebci.recordings.events import BREAK_LABEL
from brakebci.recordings.mne_formats import FIFF_UNIT_NONE, FIFF_UNIT_VOLT, quiet_mne
from brakebci.signals import Channel, Float64Array, Marker, Recording

_FIF_SUFFIXES = (".fif", ".fif.gz")
_EDF_SUFFIXES = (".edf", ".bdf")
_EDF_LABEL_CHARS = 16
_EDF_LARGEST_LIMIT = 9_999_999  # eight characters, with the sign
_COARSE_STEP_UV = 1.0
_log = logging.getLogger(__name__)


def check_writable(path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Raise the InputError that `write_recording` would for this path, so that it comes before long work."""
    path = Path(path)
    if not path.is_dir() and not path.name.lower().endswith(_FIF_SUFFIXES + _EDF_SUFFIXES):
        raise InputError(f"Cannot write {path} in that format. End its name in .fif, .fif.gz, .edf or .bdf.")
    check_output(path, overwrite=overwrite)


def write_recording(recording: Recording, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the samples, channel types, markers and breaks. The file appears whole or not at all.

    Raises
    ------
    InputError
        If the path is taken or cannot be written, or the format cannot hold the recording.
    """
    path = Path(path)
    check_writable(path, overwrite=overwrite)
    suffix = next(suffix for suffix in _FIF_SUFFIXES + _EDF_SUFFIXES if path.name.lower().endswith(suffix))
    breaks = [Marker(index / recording.layout.sfreq_hz, BREAK_LABEL) for index in recording.breaks]
    write = _write_fif if suffix in _FIF_SUFFIXES else _write_edf
    try:
        # The draft keeps the file's name, because the parts of a FIF file over 2 GB refer to each other by name.
        with tempfile.TemporaryDirectory(prefix=".brakebci-", dir=path.parent) as folder:
            draft = Path(folder, path.name[: -len(suffix)] + suffix)
            write(recording, [*recording.markers, *breaks], draft)
            parts = {part: path.with_name(part.name) for part in Path(folder).iterdir() if part != draft}
            parts[draft] = path
            for target in parts.values():
                check_writable(target, overwrite=overwrite)
            for part, target in parts.items():
                with part.open("rb+") as file:
                    os.fsync(file.fileno())
                part.replace(target)
    except OSError as error:
        raise write_error(path, error) from error


def _write_fif(recording: Recording, markers: list[Marker], path: Path) -> None:
    import mne

    channels = recording.layout.channels
    with quiet_mne():
        info = mne.create_info(recording.layout.names, recording.layout.sfreq_hz, [c.type for c in channels])
        for entry, channel in zip(info["chs"], channels, strict=True):
            entry["unit"] = FIFF_UNIT_VOLT if channel.is_voltage else FIFF_UNIT_NONE
        to_si = np.array([1e-6 if channel.is_voltage else 1.0 for channel in channels])
        raw = mne.io.RawArray((recording.samples * to_si).T, info)
        raw.set_annotations(mne.Annotations([m.time_s for m in markers], 0.0, [m.label for m in markers]))
        raw.save(path)


def _write_edf(recording: Recording, markers: list[Marker], path: Path) -> None:
    import edfio

    _check_fits_edf(recording, markers)
    is_bdf = path.suffix == ".bdf"
    n_levels = 2**24 if is_bdf else 2**16
    # The header gives a record's length in eight characters, which rounds a fractional rate by a millionth.
    n_per_record = math.ceil(recording.layout.sfreq_hz)
    record_s = round(n_per_record / recording.layout.sfreq_hz, 6)
    sfreq_hz = n_per_record / record_s
    stretch = recording.layout.sfreq_hz / sfreq_hz
    annotations = [edfio.EdfAnnotation(marker.time_s * stretch, None, marker.label) for marker in markers]
    if n_padding := -len(recording.samples) % n_per_record:
        annotations.append(edfio.EdfAnnotation(len(recording.samples) / sfreq_hz, n_padding / sfreq_hz, PADDING_LABEL))

    signals, coarse = [], []
    for column, channel in zip(recording.samples.T, recording.layout.channels, strict=True):
        values = np.pad(column.astype(np.float64), (0, n_padding), mode="edge")
        limits, digital_limits = _edf_ranges(values, channel, n_levels)
        if channel.is_voltage and (limits[1] - limits[0]) / n_levels > _COARSE_STEP_UV:
            coarse.append(channel.name)
        signals.append(
            (edfio.BdfSignal if is_bdf else edfio.EdfSignal)(
                values,
                sfreq_hz,
                label=channel.name,
                transducer_type=TYPE_PREFIX + channel.type,
                physical_dimension="uV" if channel.is_voltage else "a.u.",
                physical_range=limits,
                digital_range=digital_limits,
            )
        )
    if coarse:
        _log.warning(
            "%s stores %s in steps over %g uV; .fif loses nothing.", path.name, listing(coarse), _COARSE_STEP_UV
        )
    container: type = edfio.Bdf if is_bdf else edfio.Edf
    container(signals, data_record_duration=record_s, annotations=annotations).write(path)


def _check_fits_edf(recording: Recording, markers: list[Marker]) -> None:
    names = recording.layout.names
    if unfit := [name for name in names if len(name) > _EDF_LABEL_CHARS or not (name.isascii() and name.isprintable())]:
        problem = f"channel names beyond {_EDF_LABEL_CHARS} ASCII characters: {listing(unfit)}"
    elif unfit := [repr(m.label) for m in markers if not m.label or set(m.label) & set("\x00\x14\x15")]:
        problem = f"marker labels that are empty or have control characters: {listing(unfit)}"
    elif not -_EDF_LARGEST_LIMIT <= recording.samples.min() <= recording.samples.max() <= _EDF_LARGEST_LIMIT:
        problem = "samples that are NaN or beyond ten million"
    else:
        return
    raise InputError(f"EDF and BDF cannot hold {problem}. Write a .fif file instead.")


def _edf_ranges(values: Float64Array, channel: Channel, n_levels: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the physical and the digital range. Whole numbers fit the header exactly."""
    low = math.floor(values.min())
    high = max(math.ceil(values.max()), low + 1)
    lowest = -n_levels // 2
    if channel.type != "stim" or high - low >= n_levels:
        return (low, high), (lowest, lowest + n_levels - 1)
    # One level per code keeps codes exact, and other readers take the digital value for the code.
    start = low if lowest <= low and high < -lowest else lowest
    return (low, high), (start, start + high - low)
