"""K-order propagation importance of the nodes of a graph."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import shortest_path

from brakebci.features._inputs import as_edges


def k_order_importance(adjacency: ArrayLike) -> NDArray[np.float64]:
    """Return the (nodes,) importances of the graph whose edges are the non-zero entries of ``adjacency``."""
    hops = shortest_path(as_edges(adjacency), unweighted=True)
    reach = np.stack([(hops <= k).sum(1) for k in range(int(hops[hops < np.inf].max()) + 1)]).astype(float)
    shares = reach / reach.sum(1, keepdims=True)
    weights = 1 - _unit_range(-(shares * np.log(shares)).sum(1))
    importance: NDArray[np.float64] = (weights[:, None] * _unit_range(reach)).sum(0)
    return importance


def _unit_range(values: NDArray[np.float64]) -> NDArray[np.float64]:
    span = np.ptp(values, axis=-1, keepdims=True)
    return (values - values.min(-1, keepdims=True)) / np.where(span > 1e-12, span, np.inf)
