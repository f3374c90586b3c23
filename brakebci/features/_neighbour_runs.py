"""Sort samples once, so that those within a tolerance of any one of them are a single run of ranks."""

import math

import numpy as np
from numpy.typing import NDArray

from brakebci.features._jit import kernel

# Each step of a scan waits on the comparison before it, so several scans take turns to keep the CPU busy.
N_SCANS = 8


def neighbour_runs(z: NDArray[np.float64], r: float) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """Rank the z-scores of all channels together.

    Returns
    -------
    ranks : ndarray, shape (z.size,)
        Each sample's position in ascending order.
    runs : ndarray, shape (z.size, 2)
        For each sample, the half-open range of ranks whose values differ from it by ``r`` or less.
    """
    values, index_bits = z.ravel(), z.size.bit_length()
    order, ascending = np.empty(z.size, np.int64), np.empty(z.size)
    # Sorting keys that carry their index is faster than argsort, but may swap values that differ in their last digits.
    _pack_keys(values, math.sqrt(z.shape[1]), index_bits, order)
    order.sort()
    if _unpack_keys(values, index_bits, order, ascending):
        repair = ascending.argsort(kind="stable")
        order, ascending = order[repair], ascending[repair]
    ends, starts = np.empty(z.size, np.uint32), np.zeros(z.size + 1, np.uint32)
    _find_run_ends(ascending, r, ends)
    ranks, runs = np.empty(z.size, np.uint32), np.empty((z.size, 2), np.uint32)
    _list_by_sample(order, ends, starts, ranks, runs)
    return ranks, runs


@kernel
def _pack_keys(values: NDArray[np.float64], bound: float, index_bits: int, keys: NDArray[np.int64]) -> None:
    """Put each value, of magnitude ``bound`` at most, in fixed point above the bits of its index."""
    scale = (1 << (62 - index_bits)) / bound
    for sample in range(len(values)):
        keys[sample] = int(values[sample] * scale) << index_bits | sample


@kernel
def _unpack_keys(
    values: NDArray[np.float64], index_bits: int, keys: NDArray[np.int64], ascending: NDArray[np.float64]
) -> int:
    """Reduce the keys to their indices, gather the values in that order, and return how often they descend."""
    n_descents, previous = 0, -math.inf
    for rank in range(len(keys)):
        keys[rank] &= (1 << index_bits) - 1
        ascending[rank] = values[np.uint64(keys[rank])]
        n_descents += ascending[rank] < previous
        previous = ascending[rank]
    return n_descents


@kernel
def _find_run_ends(ascending: NDArray[np.float64], r: float, ends: NDArray[np.uint32]) -> None:
    """Fill in, for each rank, the first rank whose value is more than ``r`` above it."""
    n = len(ascending)
    scans = np.empty((N_SCANS, 3), np.uint64)
    for scan in range(N_SCANS):
        scans[scan, 0] = scans[scan, 1] = n * scan // N_SCANS
        scans[scan, 2] = n * (scan + 1) // N_SCANS
    last = np.uint64(n - 1)
    busy = True
    while busy:
        busy = False
        for scan in range(N_SCANS):
            rank, end, stop = scans[scan, 0], scans[scan, 1], scans[scan, 2]
            if rank < stop:
                busy = True
                # This is the definition's own subtraction; comparing with value + r would round ties differently.
                near = (ascending[min(end, last)] - ascending[rank] <= r) & (end <= last)
                ends[rank] = end
                scans[scan, 0], scans[scan, 1] = rank + np.uint64(not near), end + np.uint64(near)


@kernel
def _list_by_sample(
    order: NDArray[np.int64],
    ends: NDArray[np.uint32],
    starts: NDArray[np.uint32],
    ranks: NDArray[np.uint32],
    runs: NDArray[np.uint32],
) -> None:
    # Nearness is mutual, so a run starts just past the last sample whose own run has ended.
    for rank in range(len(order)):
        starts[ends[rank]] = rank + 1
    start = np.uint32(0)
    for rank in range(len(order)):
        start = np.maximum(start, starts[rank])
        sample = np.uint64(order[rank])
        ranks[sample], runs[sample, 0], runs[sample, 1] = rank, start, ends[rank]
