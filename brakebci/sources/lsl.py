"""`lsl:NAME`: any LSL stream, by name or source id. `lsl:` alone takes the only EEG stream."""

import socket
import time

import numpy as np
import pylsl  # Importing makes no LSL call.

from brakebci.config import Config, SignalConfig
from brakebci.errors import InputError
from brakebci.loopback import banner_muted, configure_lsl
from brakebci.signals import Float32Array, Float64Array, Layout
from brakebci.sources.base import (
    MAX_SOURCE_CHANNELS,
    MAX_SOURCE_SFREQ_HZ,
    SourceAbsentError,
    arrival_stamps,
    describe_channels,
)
from brakebci.sources.lsl_streams import channel_fields, describe, find_eeg, text
from brakebci.units import is_undeclared

_HANDSHAKE_S = 3.0
_BUFFER_S = 30
_CHUNK_S, _MIN_CHUNK_SAMPLES = 1.0, 1024
# First stamps beyond these limits are taken to be on another clock, such as Unix time. Less is allowed ahead,
# because a clock that is ahead would make old samples look fresh.
_MOST_BEHIND_S, _MOST_AHEAD_S = 30.0, 1.0
_DTYPES = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8, 7: np.int64}
_GONE = (pylsl.util.LostError, pylsl.util.TimeoutError)


def connect(address: str, config: Config) -> "LslSource":
    configure_lsl(config.lsl.peers)
    return LslSource(find_eeg(address), config.signal, "[signal]")


class LslSource:
    """An open stream. `table` is where the config holds `corrections`."""

    def __init__(self, found: pylsl.StreamInfo, corrections: SignalConfig, table: str) -> None:
        n_channels, sfreq_hz = found.channel_count(), found.nominal_srate()
        if n_channels > MAX_SOURCE_CHANNELS or not sfreq_hz <= MAX_SOURCE_SFREQ_HZ:
            raise InputError(
                f"The LSL stream {describe(found)} is past the limit of {MAX_SOURCE_CHANNELS} channels and "
                f"{MAX_SOURCE_SFREQ_HZ:g} Hz. Send fewer channels, or at a lower rate."
            )
        self._name = text(found.name)
        n_rows = max(round(_CHUNK_S * sfreq_hz), _MIN_CHUNK_SAMPLES)
        self._buffer = np.zeros((n_rows, n_channels), _DTYPES[found.channel_format()])
        remote = text(found.hostname) != socket.gethostname()
        flags = pylsl.proc_clocksync if remote else pylsl.proc_none
        with banner_muted():
            # Without recovery a dead outlet raises at once. With it, one of another rate could slip in unnoticed.
            self._inlet = pylsl.StreamInlet(found, _BUFFER_S, recover=False, processing_flags=flags)
        try:
            channels, self._factors = describe_channels(*self._declared_channels(), corrections, table)
            if remote:
                self._inlet.time_correction(_HANDSHAKE_S)  # The first estimate takes a while; later ones are at hand.
            self._inlet.open_stream(_HANDSHAKE_S)
        except _GONE as error:
            raise SourceAbsentError(
                f"The LSL stream {self._name!r} is listed, but does not answer. Restart its sender."
            ) from error
        self.layout = Layout(channels, sfreq_hz)
        self.warnings: list[str] = []
        self._as_is = self._buffer.dtype == np.float32 and bool((self._factors == 1).all())
        self._own_stamps: bool | None = None

    def read(self, n_wanted: int, timeout_s: float) -> tuple[Float32Array, Float64Array]:
        n_rows = len(self._buffer)
        try:
            _, pulled = self._inlet.pull_chunk(timeout_s, n_rows, self._buffer, min_samples=min(n_wanted, n_rows))
        except _GONE as error:
            raise SourceAbsentError(f"The LSL stream {self._name!r} has ended.") from error
        stamps = np.asarray(pulled, np.float64)
        if self._own_stamps is None and len(stamps):
            self._check_clock(stamps[-1])
        if not self._own_stamps:
            stamps = arrival_stamps(len(stamps), self.layout.sfreq_hz or np.inf)
        samples = self._buffer[: len(stamps)]
        if self._as_is:
            return samples, stamps
        with np.errstate(over="ignore", invalid="ignore"):  # The engine reports what is not finite.
            return (samples * self._factors).astype(np.float32), stamps

    def close(self) -> None:
        self._inlet.close_stream()

    def _declared_channels(self) -> tuple[list[str], list[str], list[str]]:
        """Return the labels, types and units."""
        info = self._inlet.info(_HANDSHAKE_S)
        units = channel_fields(info, "unit")
        if self._buffer.dtype.kind == "i":
            # Raw counts can be of a size that passes for microvolts.
            units = ["counts" if is_undeclared(unit) else unit for unit in units]
        return channel_fields(info, "label", "name"), channel_fields(info, "type"), units

    def _check_clock(self, stamp: float) -> None:
        lag_s = time.monotonic() - stamp
        self._own_stamps = bool(-_MOST_AHEAD_S < lag_s < _MOST_BEHIND_S)
        if not self._own_stamps:
            self.warnings.append(
                f"The stamps of {self._name!r} are {abs(lag_s):.0f} s off the LSL clock, so samples are stamped as "
                "they arrive. Have the sender stamp them with LSL's local_clock."
            )
