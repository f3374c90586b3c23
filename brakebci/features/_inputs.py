"""Checks that turn whatever a caller passes into the one type each kernel is compiled for."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brakebci.features._jit import kernel


def as_signals(x: ArrayLike) -> NDArray[np.float64]:
    """Return a new C-ordered float64 copy of ``x``, which must be finite and of shape (channels, samples)."""
    array = _as_real_array(x, "x")
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"x has shape {array.shape}; pass (channels, samples) with at least one of each, "
            "such as x[None] for a single channel"
        )
    _require_finite(array, "x")
    return np.array(array, dtype=np.float64, order="C")


def as_z_scores(x: ArrayLike) -> NDArray[np.float64]:
    """Return the channels of ``x`` with zero mean and unit population deviation; a flat channel becomes zeros."""
    signals = as_signals(x)
    _standardise(signals)
    return signals


def as_edges(adjacency: ArrayLike) -> NDArray[np.bool_]:
    """Return a new C-ordered array that is true where the square matrix ``adjacency`` is not zero."""
    array = _as_real_array(adjacency, "adjacency")
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ValueError(f"adjacency has shape {array.shape}; pass a square (nodes, nodes) matrix of one node or more")
    _require_finite(array, "adjacency")
    return array.astype(np.bool_, order="C")


def as_template_length(m: object, n_samples: int, min_templates: int) -> int:
    """Return ``m`` as an int, if ``n_samples`` hold ``min_templates`` templates of length ``m + 1``."""
    if isinstance(m, bool) or not isinstance(m, Integral) or int(m) < 1:
        raise ValueError(f"m={m!r} is not a template length; use an integer of 1 or more, usually 2")
    length = int(m)
    if n_samples < length + min_templates:
        raise ValueError(
            f"x has {n_samples} samples, too few for m={length}; pass at least {length + min_templates} or lower m"
        )
    return length


def as_tolerance(r: object) -> float:
    """Return ``r`` as a float, if it is finite and positive."""
    if isinstance(r, bool) or not isinstance(r, Real) or not 0 < float(r) < math.inf:
        raise ValueError(f"r={r!r} is not a tolerance; use a finite number above 0, usually 0.2")
    return float(r)


def _as_real_array(values: ArrayLike, name: str) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular; pass rows of equal length") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} has dtype {array.dtype}; pass real numbers")
    return array


def _require_finite(array: NDArray[Any], name: str) -> None:
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(f"{name}[{row}, {column}] is {array[row, column]}; remove or replace non-finite values")


@kernel
def _standardise(signals: NDArray[np.float64]) -> None:
    n_channels, n_samples = signals.shape
    for channel in range(n_channels):
        row = signals[channel]
        first, total, squares = row[0], 0.0, 0.0
        for t in range(n_samples):
            row[t] -= first
            total += row[t]
        for t in range(n_samples):
            row[t] -= total / n_samples
            squares += row[t] * row[t]
        if squares > 0:
            for t in range(n_samples):
                row[t] /= math.sqrt(squares / n_samples)
