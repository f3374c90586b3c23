"""TOO's first layers, fitted in closed form: whitening in space and time, then a bank of matched filters."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from brakebci.signals import BoolArray, Float32Array, Float64Array, IntArray
from brakebci.training.frames import Frames
from brakebci.training.graph import Graph
from brakebci.training.survey import artifact_weights

_ORDER = 6
_SPATIAL_SHRINKAGE, _RIDGE, _INNOVATION_SHRINKAGE = 0.001, 0.002, 0.07
_N_POWER_FRAMES = 4
# Added to the running power, relative to its median, so that a calm moment is not blown up.
_POWER_FLOOR = 0.5
_RANK = 8
_SMOOTHING_FRAMES = 0.8
_TEMPLATE_START_S, _FIRST_DELAY_S = 0.075, 0.25
# The likelihood ratio would subtract half the template's energy. Responses vary, so less is better.
_ENERGY_SHARE = 0.2
N_POWER_ROWS = 3
_BLOCK_FRAMES = 8192


@dataclass(frozen=True)
class MatchedFilter:
    """Weights are shaped (n_out, n_in, n_taps), oldest tap first.

    The bank has one row per delay since a supposed brake light, holding the evidence for it so far, and then
    `N_POWER_ROWS` rows with the mean log power over parts of the window, by which the layers above tell artifacts.
    """

    whitening: Float64Array
    power_gain: float
    projection: Float64Array
    bank: Float64Array
    bias: Float64Array

    @property
    def window_frames(self) -> int:
        return _ORDER + _N_POWER_FRAMES - 1 + int(self.bank.shape[2])

    def apply(self, eeg: Float32Array) -> Float32Array:
        """Return the bank's rows, shape (n_frames, n_rows), as the graph gives them from zero state."""
        innovations = convolve(eeg, self.whitening)
        power = _running_power(innovations) * self.power_gain + _POWER_FLOOR
        components = np.hstack([innovations @ self.projection.T / np.sqrt(power), np.log(power)])
        return convolve(components.astype(np.float32), self.bank) + self.bias.astype(np.float32)

    def add_to(self, graph: Graph, eeg: str) -> str:
        n_channels, n_rows, n_taps = len(self.whitening), *self.bank.shape[1:]
        innovations = graph.conv(graph.with_past(eeg, "past_eeg", n_channels, _ORDER), self.whitening)
        energy = graph.over_channels("ReduceSumSquare", innovations)
        averaging = np.full((1, 1, _N_POWER_FRAMES), self.power_gain / (n_channels * _N_POWER_FRAMES))
        # The components wait beside the energy, so that both lose the same frames when there is no past.
        both = graph.op("Concat", graph.conv(innovations, self.projection), energy, axis=1)
        both = graph.with_past(both, "past_energy", n_rows, _N_POWER_FRAMES - 1)
        newest = np.zeros((n_rows - 1, n_rows, _N_POWER_FRAMES))
        newest[:, :-1, -1] = np.eye(n_rows - 1)
        power = graph.conv(both, np.pad(averaging, ((0, 0), (n_rows - 1, 0), (0, 0))), [_POWER_FLOOR])
        scaled = graph.op("Div", graph.conv(both, newest), graph.op("Sqrt", power))
        components = graph.op("Concat", scaled, graph.op("Log", power), axis=1)
        return graph.conv(graph.with_past(components, "past_components", n_rows, n_taps - 1), self.bank, self.bias)


def convolve(x: Float32Array, weights: Float64Array) -> Float32Array:
    """Apply a causal convolution to frames of shape (n_frames, n_in), from zero state."""
    n_taps = weights.shape[2]
    out = np.zeros((len(x), len(weights)), np.float32)
    for age in range(min(n_taps, len(x))):
        out[age:] += x[: len(x) - age] @ weights[:, :, n_taps - 1 - age].T.astype(np.float32)
    return out


def bank_delays(frames: Frames, last_delay_s: float) -> IntArray:
    """Return the delay, in frames, that each evidence row stands for."""
    return np.arange(frames.n_frames(_FIRST_DELAY_S), int(last_delay_s * frames.frame_hz) + 1)


def fit_matched_filter(frames: Frames, fitted: BoolArray, delays: IntArray) -> MatchedFilter:
    whitening = _fit_whitening(frames.eeg, fitted)
    innovations = convolve(frames.eeg, whitening)
    power = _running_power(innovations)
    power_gain = 1 / float(np.median(power[fitted]))
    innovations /= np.sqrt(power * power_gain + _POWER_FLOOR)
    deviation = float(np.sqrt(np.mean(np.square(innovations[fitted][::7]))))

    # A few frames more on the right keep the smoothing from bending the template's end.
    n_epoch = delays[-1] + 5
    onsets = frames.at(frames.events.stimuli_s[frames.events_within(fitted, n_epoch / frames.frame_hz)])
    epochs = innovations[onsets[:, None] + np.arange(n_epoch)] / deviation
    first = frames.n_frames(_TEMPLATE_START_S)
    courses, patterns = _low_rank(_denoised_mean(epochs)[first : delays[-1] + 1])

    n_taps, rank = courses.shape
    bank = np.zeros((len(delays) + N_POWER_ROWS, rank + 1, n_taps))
    for row, delay in enumerate(delays):
        n_seen = delay - first + 1
        bank[row, :rank, -n_seen:] = courses[:n_seen].T
    bias = -_ENERGY_SHARE * np.square(bank).sum(axis=(1, 2))
    for row, taps in enumerate(np.array_split(np.arange(n_taps), N_POWER_ROWS), len(delays)):
        bank[row, rank, taps] = 1 / len(taps)
    return MatchedFilter(whitening, power_gain, patterns / deviation, bank, bias)


def _running_power(innovations: Float32Array) -> Float32Array:
    power = np.einsum("ij,ij->i", innovations, innovations) / innovations.shape[1]
    return np.asarray(signal.lfilter(np.full(_N_POWER_FRAMES, 1 / _N_POWER_FRAMES), 1, power), np.float32)[:, None]


def _inverse_root(covariance: Float64Array, shrinkage: float) -> Float64Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors / np.sqrt((1 - shrinkage) * values.clip(0) + shrinkage * values.mean()) @ vectors.T)


def _fit_whitening(eeg: Float32Array, fitted: BoolArray) -> Float64Array:
    """Fit a vector autoregression, and return the convolution that gives its whitened prediction errors.

    The outputs are ordered from the strongest spatial pattern of the background to the weakest.
    """
    n_channels = eeg.shape[1]
    changes = np.diff(eeg, axis=0, prepend=eeg[:1])
    power = np.square(changes / (np.median(np.abs(changes[fitted][::7]), axis=0) + 1e-12)).mean(axis=1)
    power = ndimage.maximum_filter1d(power, _ORDER + 1, origin=_ORDER // 2)
    rows = np.flatnonzero(fitted)
    weights = artifact_weights(power[rows].astype(float))
    gram = np.zeros(((_ORDER + 1) * n_channels,) * 2)
    for start in range(0, len(rows), _BLOCK_FRAMES):
        block = slice(start, start + _BLOCK_FRAMES)
        lagged = eeg[rows[block, None] + np.arange(-_ORDER, 1)].reshape(-1, len(gram)) * np.sqrt(weights[block, None])
        gram += lagged.T @ lagged
    gram /= weights.sum()

    spatial = np.kron(np.eye(_ORDER + 1), _inverse_root(gram[-n_channels:, -n_channels:], _SPATIAL_SHRINKAGE))
    white = spatial @ gram @ spatial
    n_past = _ORDER * n_channels
    prediction = np.linalg.solve(white[:n_past, :n_past] + _RIDGE * np.eye(n_past), white[:n_past, n_past:])
    error = np.hstack([-prediction.T, np.eye(n_channels)])
    whitening = _inverse_root(error @ white @ error.T, _INNOVATION_SHRINKAGE) @ error @ spatial
    rotation = np.linalg.svd(whitening[:, n_past:])[0][:, ::-1]
    return np.asarray((rotation.T @ whitening).reshape(n_channels, _ORDER + 1, n_channels).transpose(0, 2, 1))


def _denoised_mean(epochs: Float32Array) -> Float64Array:
    """Return the mean response, Wiener-filtered over frequency and spatial pattern, and smoothed in time."""
    spectra = fft.dct(epochs.astype(float), axis=1, norm="ortho")
    mean = spectra.mean(axis=0)
    noise = ndimage.gaussian_filter(spectra.var(axis=0), 2) / len(epochs)
    power = ndimage.gaussian_filter(mean**2, (2, epochs.shape[2] / 16))
    gain = np.clip(1 - noise / (power + 1e-12), 0.02, 1) ** 0.7
    return np.asarray(ndimage.gaussian_filter1d(fft.idct(mean * gain, axis=0, norm="ortho"), _SMOOTHING_FRAMES, axis=0))


def _low_rank(template: Float64Array) -> tuple[Float64Array, Float64Array]:
    """Return time courses and spatial patterns, each shrunk by how near it is to the strongest one left out."""
    courses, strengths, patterns = np.linalg.svd(template, full_matrices=False)
    left_out = strengths[_RANK] if len(strengths) > _RANK else 0.0
    kept = strengths[:_RANK] - left_out**2 / (strengths[:_RANK] + 1e-12)
    return courses[:, :_RANK] * kept, patterns[:_RANK]
