"""K-order propagation importance of the nodes of a graph."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import ArrayLike, NDArray

from brakebci.features._inputs import as_edges
from brakebci.features._jit import kernel

WORD_BITS = 64


def k_order_importance(adjacency: ArrayLike) -> NDArray[np.float64]:
    """Rate each node by how many others it reaches, weighting most the distances at which nodes differ most.

    ``N[K, i]`` is the number of nodes within ``K`` hops of node ``i``, itself included, for ``K`` from 0 to the
    longest finite shortest path. ``H[K]`` is the Shannon entropy of ``N[K] / sum(N[K])``. With ``unit`` scaling
    values to 0..1, and a constant to 0::

        Q[i] = sum over K of (1 - unit(H)[K]) * unit(N[K])[i]

    Parameters
    ----------
    adjacency : array_like, shape (n_nodes, n_nodes)
        Boolean or finite real values. A non-zero ``[i, j]`` is an edge from ``i`` to ``j``, so a matrix that is not
        symmetric is a directed graph. Weights and self loops have no effect; the graph may be disconnected.

    Returns
    -------
    ndarray of float64, shape (n_nodes,)
        Importances of 0 or more, in node order. All are 0 where the nodes are alike, as in a complete or empty graph.

    Raises
    ------
    ValueError
        If ``adjacency`` is not as described above.

    References
    ----------
    Zhang, Liao, Zhang and Huang (2021). Emergency braking intention detect system based on K-order propagation
    number algorithm: a network perspective.
    """
    edges = as_edges(adjacency)
    n_nodes = len(edges)
    packed = np.zeros((n_nodes, (n_nodes + WORD_BITS - 1) // WORD_BITS), "<u8")
    packed.view(np.uint8)[:, : (n_nodes + 7) // 8] = np.packbits(edges, axis=1, bitorder="little")
    reach, importance = np.zeros((n_nodes, n_nodes), np.int32), np.zeros(n_nodes)
    longest = _count_by_distance(packed, reach)
    _weigh_orders(reach, longest, importance)
    return importance


@kernel
def _count_by_distance(neighbours: NDArray[np.uint64], reach: NDArray[np.int32]) -> int:
    """Add to ``reach[K, i]`` the nodes exactly ``K`` hops from ``i``, and return the greatest such ``K``.

    This is a breadth-first search on bit sets, so its cost does not grow with the number of edges.
    """
    n_nodes, n_words = neighbours.shape
    seen = np.empty(n_words, np.uint64)
    queue = np.empty(n_nodes, np.uint64)
    longest = 0
    for source in range(n_nodes):
        for word in range(n_words):
            seen[word] = 0
        seen[source // WORD_BITS] = 1 << (source % WORD_BITS)
        queue[0] = source
        reach[0, source] = 1
        head, tail, hops = 0, 1, 0
        while head < tail < n_nodes:
            level_end = tail
            for word in range(n_words):
                found = seen[word]
                for position in range(head, level_end):
                    found |= neighbours[queue[np.uint64(position)], word]
                fresh = found ^ seen[word]
                seen[word] = found
                while fresh:
                    queue[tail] = word * WORD_BITS + _lowest_bit(fresh)
                    tail += 1
                    fresh &= fresh - np.uint64(1)
            head = level_end
            if tail > head:
                hops += 1
                reach[hops, source] = tail - head
        longest = max(longest, hops)
    return longest


@kernel
def _weigh_orders(reach: NDArray[np.int32], longest: int, importance: NDArray[np.float64]) -> None:
    # H is greatest at K = 0, where it is ln(n_nodes), so 1 - unit(H) is its shortfall over the greatest shortfall.
    n_nodes = len(importance)
    greatest_shortfall = 0.0
    for hops in range(1, longest + 1):
        least, most, total = n_nodes, 0, 0
        for node in range(n_nodes):
            reach[hops, node] += reach[hops - 1, node]
            least, most = min(least, reach[hops, node]), max(most, reach[hops, node])
            total += reach[hops, node]
        if least == most:
            continue
        shortfall = 0.0
        for node in range(n_nodes):
            share = reach[hops, node] / total
            shortfall += share * math.log(share * n_nodes)
        greatest_shortfall = max(greatest_shortfall, shortfall)
        for node in range(n_nodes):
            importance[node] += shortfall * ((reach[hops, node] - least) / (most - least))
    if greatest_shortfall > 0:
        for node in range(n_nodes):
            importance[node] /= greatest_shortfall


_operation: Callable[[Callable[..., Any]], Any] = intrinsic


@_operation
def _lowest_bit(_typing_context: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a non-zero word."""
    return types.int64(types.uint64), lambda _context, builder, _signature, args: builder.cttz(*args, cgutils.true_bit)
