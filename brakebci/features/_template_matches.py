"""Count the matching templates of every pair of channels, a vector of bits at a time.

Channels are cut into segments of up to 64 samples, one bit each, and a tile holds one segment in each lane of a
vector. Row ``k`` of a tile's prefix table marks its ``k`` smallest samples. The samples near a value are one run of
ranks, so the XOR of two rows marks them all. Templates match where the marks of successive values, each shifted one
bit further, coincide.

The vector operations live here because Numba's cache would not notice a change to them in another file.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from brakebci.features._jit import kernel
from brakebci.features._neighbour_runs import neighbour_runs

Words = NDArray[np.uint64]
Ranks = NDArray[np.uint32]

WORD_BITS = 64
# Fewer lanes repeat the row look-ups more often; more no longer fit the registers.
N_LANES = 16
CACHE_LINE_BYTES = 64
# Segments overlap by m samples so that no template straddles two words. Past this, too few bits are left to pay.
MAX_PACKED_M = 56
# Rows of the scratch array: the bits at which a template starts, the two counts, then the partial matches.
STARTS, N_SHORT, N_LONG, PARTIAL = range(4)


def count_template_matches(z: NDArray[np.float64], m: int, r: float) -> NDArray[np.int64]:
    """Return counts whose entry ``[p, q]``, for ``p > q``, holds the matches of length ``m`` and of ``m + 1``."""
    counts = np.zeros((len(z), len(z), 2), np.int64)
    if m > MAX_PACKED_M:
        _count_along_diagonals(z, m, r, counts)
    else:
        ranks, runs = neighbour_runs(z, r)
        members = np.empty((z.size // WORD_BITS + 1, 2), np.uint64)
        table, scratch = _aligned_rows(N_LANES * WORD_BITS + 1), _aligned_rows(PARTIAL + m)
        _count_in_tiles(ranks, runs, m, members, table, scratch, counts)
    return counts


def _aligned_rows(n_rows: int) -> Words:
    """Allocate vectors that do not straddle cache lines, which would double the loads."""
    words = np.empty((n_rows + 1) * N_LANES, np.uint64)
    skip = -words.ctypes.data % CACHE_LINE_BYTES // words.itemsize
    return words[skip : skip + n_rows * N_LANES].reshape(n_rows, N_LANES)


@kernel
def _count_in_tiles(
    ranks: Ranks, runs: Ranks, m: int, members: Words, table: Words, scratch: Words, counts: NDArray[np.int64]
) -> None:
    n_channels = len(counts)
    n_samples = len(ranks) // n_channels
    n_templates, stride = n_samples - m, WORD_BITS - m
    per_channel = (n_templates + stride - 1) // stride
    # The last channel needs no tile: it is compared with those of all the others.
    n_segments = (n_channels - 1) * per_channel
    lanes = np.empty((N_LANES, 3), np.int64)
    for first in range(0, n_segments, N_LANES):
        n_used = min(N_LANES, n_segments - first)
        _store(scratch, STARTS, _zeros())
        for lane in range(n_used):
            channel, offset = (first + lane) // per_channel, (first + lane) % per_channel * stride
            n_starts, start = min(stride, n_templates - offset), channel * n_samples + offset
            lanes[lane, 0], lanes[lane, 1], lanes[lane, 2] = start, n_starts + m, channel
            scratch[STARTS, lane] = (1 << n_starts) - 1
        _build_tile(ranks, lanes[:n_used], members, table)
        for p in range(first // per_channel + 1, n_channels):
            channel_runs = runs[p * n_samples : (p + 1) * n_samples]
            if m == 2:
                _match_length_two(channel_runs, members, table, scratch)
            else:
                _match_any_length(channel_runs, members, table, scratch, m)
            for lane in range(n_used):
                q = np.uint64(lanes[lane, 2])
                counts[p, q, 0] += np.int64(scratch[N_SHORT, lane])
                counts[p, q, 1] += np.int64(scratch[N_LONG, lane])


@kernel
def _build_tile(ranks: Ranks, lanes: NDArray[np.int64], members: Words, table: Words) -> None:
    """Fill the prefix table for the segments whose first sample and length are the first columns of ``lanes``.

    ``members`` gets a bit for each rank in the tile, and beside each word the number of bits set before it.
    """
    for word in range(len(members)):
        members[word, 0] = 0
    for lane in range(len(lanes)):
        for bit in range(lanes[lane, 1]):
            rank = ranks[lanes[lane, 0] + bit]
            members[rank // WORD_BITS, 0] |= np.uint64(1 << (rank % WORD_BITS))
    n_members = 0
    for word in range(len(members)):
        members[word, 1] = n_members
        n_members += _count_bits(members[word, 0])
    for row in range(n_members + 1):
        _store(table, row, _zeros())
    for lane in range(len(lanes)):
        for bit in range(lanes[lane, 1]):
            table[_members_below(members, ranks[lanes[lane, 0] + bit]) + 1, lane] = 1 << bit
    prefix = _zeros()
    for row in range(n_members + 1):
        prefix = _xor(prefix, _load(table, row))
        _store(table, row, prefix)


@kernel
def _members_below(members: Words, rank: np.uint32) -> np.int64:
    """Turn a rank among all samples into a row of the tile's table."""
    word, lower_bits = np.uint64(rank // WORD_BITS), np.uint64((1 << (rank % WORD_BITS)) - 1)
    return np.int64(np.int64(members[word, 1]) + _count_bits(members[word, 0] & lower_bits))


@kernel
def _match_any_length(runs: Ranks, members: Words, table: Words, scratch: Words, m: int) -> None:
    """Count one channel's matches in each lane. Partial row ``k`` marks templates that have matched ``k`` samples."""
    for k in range(1, m):
        _store(scratch, PARTIAL + k, _zeros())
    short = n_short = n_long = _zeros()
    for t in range(len(runs)):
        low, high = _members_below(members, runs[t, 0]), _members_below(members, runs[t, 1])
        near = _xor(_load(table, low), _load(table, high))
        # A short match is counted one sample late, which leaves out the template that has no next sample.
        n_short = _add(n_short, _count_lane_bits(short))
        n_long = _add(n_long, _count_lane_bits(_and(short, _shift_down(near, m))))
        short = _and(near, _load(scratch, STARTS))
        for k in range(1, m):
            partial = _load(scratch, PARTIAL + k)
            _store(scratch, PARTIAL + k, short)
            short = _and(partial, _shift_down(near, k))
    _store(scratch, N_SHORT, n_short)
    _store(scratch, N_LONG, n_long)


@kernel
def _match_length_two(runs: Ranks, members: Words, table: Words, scratch: Words) -> None:
    """Do the same for the usual ``m``, whose one partial row can stay in registers."""
    starts = _load(scratch, STARTS)
    partial = short = n_short = n_long = _zeros()
    for t in range(len(runs)):
        low, high = _members_below(members, runs[t, 0]), _members_below(members, runs[t, 1])
        near = _xor(_load(table, low), _load(table, high))
        n_short = _add(n_short, _count_lane_bits(short))
        n_long = _add(n_long, _count_lane_bits(_and(short, _shift_down(near, 2))))
        partial, short = _and(near, starts), _and(partial, _shift_down(near, 1))
    _store(scratch, N_SHORT, n_short)
    _store(scratch, N_LONG, n_long)


@kernel
def _count_along_diagonals(z: NDArray[np.float64], m: int, r: float, counts: NDArray[np.int64]) -> None:
    """Count long templates by the streak of matching samples at each lag, at a cost that does not grow with ``m``."""
    n_channels, n_samples = z.shape
    for p in range(n_channels):
        for q in range(p):
            n_short = n_long = 0
            for lag in range(m + 1 - n_samples, n_samples - m):
                streak = 0
                for t in range(max(0, -lag), min(n_samples, n_samples - lag)):
                    n_short += streak >= m
                    streak = streak + 1 if abs(z[p, t] - z[q, t + lag]) <= r else 0
                    n_long += streak > m
            counts[p, q, 0], counts[p, q, 1] = n_short, n_long


# Numba has no vector type of its own. LLVM splits this one into whatever registers the CPU has.
class _LanesType(types.Type):  # type: ignore[misc]
    """``N_LANES`` unsigned words, operated on together."""


_VECTOR = ir.VectorType(ir.IntType(WORD_BITS), N_LANES)
_LANES = _LanesType("brakebci.lanes")
_ROWS = types.uint64[:, ::1]
register_model(_LanesType)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _VECTOR))

# Each operation returns its signature and a function that emits its LLVM instructions.
_operation: Callable[[Callable[..., Any]], Any] = intrinsic


def _row_pointer(context: Any, builder: Any, rows: Any, row: Any) -> Any:
    data = context.make_array(_ROWS)(context, builder, rows).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


@_operation
def _load(_typing_context: Any, rows: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, *args), align=8)

    return _LANES(_ROWS, types.int64), emit


@_operation
def _store(_typing_context: Any, rows: Any, row: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        builder.store(args[2], _row_pointer(context, builder, *args[:2]), align=8)

    return types.void(_ROWS, types.int64, _LANES), emit


@_operation
def _zeros(_typing_context: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@_operation
def _and(_typing_context: Any, left: Any, right: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _context, builder, _signature, args: builder.and_(*args)


@_operation
def _xor(_typing_context: Any, left: Any, right: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _context, builder, _signature, args: builder.xor(*args)


@_operation
def _add(_typing_context: Any, left: Any, right: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _context, builder, _signature, args: builder.add(*args)


@_operation
def _shift_down(_typing_context: Any, lanes: Any, n_bits: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        index = ir.IntType(32)
        in_first_lane = builder.insert_element(_VECTOR(None), args[1], index(0))
        in_every_lane = builder.shuffle_vector(in_first_lane, in_first_lane, ir.VectorType(index, N_LANES)(None))
        return builder.lshr(args[0], in_every_lane)

    return _LANES(_LANES, types.int64), emit


@_operation
def _count_lane_bits(_typing_context: Any, lanes: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        name, function_type = f"llvm.ctpop.v{N_LANES}i{WORD_BITS}", ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)

    return _LANES(_LANES), emit


@_operation
def _count_bits(_typing_context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _context, builder, _signature, args: builder.ctpop(*args)
