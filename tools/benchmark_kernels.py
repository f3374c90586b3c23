"""Time the feature kernels beside their peers and over channel counts, on simulated input. Prints Markdown."""

import argparse
import itertools
import math
import platform
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import llvmlite.binding
import networkx as nx
import numba
import numpy as np
from EntropyHub import FuzzEn, XSampEn
from mne_connectivity import spectral_connectivity_time
from numpy.typing import NDArray
from scipy import signal, sparse, stats
from threadpoolctl import threadpool_limits

from brakebci import features

Array = NDArray[Any]
Function = Callable[[Array], object]

SFREQ_HZ = 160
CHANNEL_COUNTS = (8, 16, 32, 64, 128)
PEER_CHANNEL_COUNTS = (8, 64, 128)
N_TIMED_PAIRS = 28
EDGE_SHARE = 0.25
MIN_TIMING_S = 0.02


@dataclass(frozen=True)
class Peer:
    """Another way to do a kernel's work. ``scale`` extends the time of a peer that does only part of it."""

    kernel: Function
    name: str
    run: Function
    scale: Callable[[int], float] = lambda n_channels: 1.0


def simulate_window(n_channels: int, seed: int) -> Array:
    """Return one second of mixed, band-passed noise whose power falls with frequency, as EEG's does."""
    rng = np.random.default_rng(seed)
    sources = signal.lfilter([1], [1, -0.9], rng.standard_normal((n_channels, 5 * SFREQ_HZ)))
    mixing = np.eye(n_channels) + rng.standard_normal((n_channels, n_channels)) / math.sqrt(n_channels)
    band_pass = signal.butter(4, (0.5, 45), "bandpass", fs=SFREQ_HZ, output="sos")
    return np.array(signal.sosfilt(band_pass, mixing @ sources)[:, -SFREQ_HZ:], np.float32)


def simulate_input(kernel: Function, n_channels: int, seed: int) -> Array:
    window = simulate_window(n_channels, seed)
    if kernel is not features.k_order_importance:
        return window
    entropy = features.cross_sample_entropy(window)
    return entropy > np.quantile(entropy, 1 - EDGE_SHARE)


def entropyhub_cross_sample(x: Array) -> object:
    pairs = itertools.islice(itertools.combinations(stats.zscore(x, axis=1), 2), N_TIMED_PAIRS)
    return [XSampEn(first, second, m=2, r=0.2) for first, second in pairs]


def entropyhub_fuzzy(x: Array) -> object:
    return [FuzzEn(channel, m=2, r=(0.2, 2)) for channel in stats.zscore(x, axis=1)]


def mne_phase_locking(x: Array) -> object:
    return spectral_connectivity_time(
        x[None], freqs=[10.0], method="plv", sfreq=SFREQ_HZ, mode="cwt_morlet", n_cycles=3, verbose="ERROR"
    )


def numpy_phase_locking(x: Array) -> object:
    analytic = signal.hilbert(x)
    analytic /= np.abs(analytic)
    return np.abs(np.inner(analytic, analytic.conj())) / x.shape[1]


def networkx_hops(adjacency: Array) -> object:
    return dict(nx.all_pairs_shortest_path_length(nx.from_numpy_array(adjacency, edge_attr=None)))


def scipy_hops(adjacency: Array) -> object:
    return sparse.csgraph.shortest_path(sparse.csr_array(adjacency), unweighted=True)


PEERS = (
    Peer(
        features.cross_sample_entropy,
        f"EntropyHub `XSampEn`, timed on {N_TIMED_PAIRS} pairs and scaled to all",
        entropyhub_cross_sample,
        lambda n_channels: max(1, math.comb(n_channels, 2) / N_TIMED_PAIRS),
    ),
    Peer(features.phase_locking, "mne-connectivity `spectral_connectivity_time`, one wavelet", mne_phase_locking),
    Peer(features.phase_locking, "SciPy `hilbert` and a BLAS product, in single precision", numpy_phase_locking),
    Peer(features.k_order_importance, "NetworkX, hop counts only", networkx_hops),
    Peer(features.k_order_importance, "SciPy `shortest_path`, hop counts only", scipy_hops),
    Peer(features.fuzzy_entropy, "EntropyHub `FuzzEn`", entropyhub_fuzzy),
)
KERNELS = tuple(dict.fromkeys(peer.kernel for peer in PEERS))


def seconds_per_call(function: Function, inputs: Sequence[Array]) -> float:
    """Cycle through the inputs, so that the CPU cannot learn the branches of one."""
    start, n_calls = time.perf_counter(), 0
    while (elapsed_s := time.perf_counter() - start) < MIN_TIMING_S or n_calls == 0:
        function(inputs[n_calls % len(inputs)])
        n_calls += 1
    return elapsed_s / n_calls


def warmed_inputs(kernel: Function, n_channels: int) -> list[Array]:
    inputs = [simulate_input(kernel, n_channels, seed) for seed in range(16)]
    kernel(inputs[0])
    return inputs


def speed_ratio(peer: Peer, n_channels: int, n_rounds: int) -> float:
    """Alternate the two, so that a change in the machine's load falls on both."""
    inputs = warmed_inputs(peer.kernel, n_channels)
    peer.run(inputs[0])
    ratios = [seconds_per_call(peer.run, inputs) / seconds_per_call(peer.kernel, inputs) for _ in range(n_rounds)]
    return float(np.median(ratios)) * peer.scale(n_channels)


def costs_ms(kernel: Function, n_rounds: int) -> Array:
    by_size = [warmed_inputs(kernel, n_channels) for n_channels in CHANNEL_COUNTS]
    rounds = [[seconds_per_call(kernel, inputs) for inputs in by_size] for _ in range(n_rounds)]
    return 1e3 * np.median(rounds, axis=0)


def print_row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def print_header(title: str, labels: Sequence[str], channel_counts: Sequence[int]) -> None:
    print(f"\n{title}\n")
    print_row(*labels, *(f"{n_channels} channels" for n_channels in channel_counts))
    print_row(*["---"] * len(labels), *["---:"] * len(channel_counts))


def print_report(n_rounds: int) -> None:
    cpu = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    packages = ("numba", "numpy", "scipy", "EntropyHub", "mne-connectivity", "networkx")
    print(f"Simulated input: float32 windows of {SFREQ_HZ} samples; graphs keep {EDGE_SHARE:.0%} of the edges.")
    print(f"One thread, median of {n_rounds} rounds, compiled for {cpu}, Python {platform.python_version()},")
    print(", ".join(f"{package} {version(package)}" for package in packages) + ".")

    print_header("Milliseconds per call, input checks included:", ["Kernel"], CHANNEL_COUNTS)
    for kernel in KERNELS:
        print_row(f"`{kernel.__name__}`", *(f"{cost:.3f}" for cost in costs_ms(kernel, n_rounds)))

    print_header("The peer's time over the kernel's:", ["Kernel", "Peer"], PEER_CHANNEL_COUNTS)
    for peer in PEERS:
        ratios = [speed_ratio(peer, n_channels, n_rounds) for n_channels in PEER_CHANNEL_COUNTS]
        cells = [f"{ratio:.1f}x" if ratio < 10 else f"{ratio:,.0f}x" for ratio in ratios]
        print_row(f"`{peer.kernel.__name__}`", peer.name, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9, help="timings behind each figure (default: %(default)s)")
    n_rounds = parser.parse_args().rounds
    if n_rounds < 1:
        parser.error(f"--rounds {n_rounds} measures nothing; use 1 or more")
    with threadpool_limits(1):
        print_report(n_rounds)


if __name__ == "__main__":
    main()
