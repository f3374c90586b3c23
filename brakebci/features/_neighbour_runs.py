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
    values = z.ravel()
    order = _ascending_order(values, bound=math.sqrt(z.shape[1]))
    ascending = values[order]
    if (ascending[1:] < ascending[:-1]).any():
        repair = ascending.argsort(kind="stable")
        order, ascending = order[repair], ascending[repair]
    ends, starts = np.empty(z.size, np.uint32), np.zeros(z.size + 1, np.uint32)
    _find_run_ends(ascending, r, ends)
    ranks, runs = np.empty(z.size, np.uint32), np.empty((z.size, 2), np.uint32)
    _list_by_sample(order, ends, starts, ranks, runs)
    return ranks, runs


def _ascending_order(values: NDArray[np.float64], bound: float) -> NDArray[np.int64]:
    """Order values no larger than ``bound``, except among those that differ only in their last digits.

    Sorting fixed-point keys that carry their index in the low bits is faster than ``argsort``.
    """
    index_bits = len(values).bit_length()
    keys = (values * (2.0 ** (62 - index_bits) / bound)).astype(np.int64)
    keys <<= index_bits
    keys |= np.arange(len(values))
    keys.sort()
    keys &= (1 << index_bits) - 1
    return keys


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
        start = max(start, starts[rank])
        sample = np.uint64(order[rank])
        ranks[sample], runs[sample, 0], runs[sample, 1] = rank, start, ends[rank]
