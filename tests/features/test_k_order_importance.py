import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from brakebci.features import k_order_importance


def unit(values):
    span = values.max() - values.min()
    return (values - values.min()) / span if span > 1e-13 else 0 * values


def reference(graph):
    hops = nx.floyd_warshall_numpy(graph)
    reach = [np.count_nonzero(hops <= k, axis=1) for k in np.unique(hops[hops < np.inf])]
    entropies = np.array([-np.sum(n / n.sum() * np.log(n / n.sum())) for n in reach])
    return sum(weight * unit(n) for weight, n in zip(1 - unit(entropies), reach, strict=True))


def importance(graph):
    return k_order_importance(nx.to_numpy_array(graph))


def test_worked_values():
    np.testing.assert_allclose(importance(nx.star_graph(4)), [1, 0, 0, 0, 0])
    np.testing.assert_allclose(importance(nx.path_graph(5)), [0, 1.757743, 2.257743, 1.757743, 0], atol=1e-6)


@pytest.mark.parametrize("build", [nx.complete_graph, nx.empty_graph, nx.cycle_graph])
@pytest.mark.parametrize("n_nodes", [1, 2, 7, 64, 65])
def test_nodes_that_are_alike_get_zeros(build, n_nodes):
    np.testing.assert_array_equal(importance(build(n_nodes)), np.zeros(n_nodes))


@given(st.integers(1, 140), st.floats(0.3, 30), st.booleans(), st.integers(0, 99))
def test_random_graphs_agree_with_networkx(n_nodes, mean_degree, directed, seed):
    graph = nx.gnp_random_graph(n_nodes, mean_degree / n_nodes, seed, directed)
    np.testing.assert_allclose(importance(graph), reference(graph), atol=1e-8)


@pytest.mark.parametrize("n_nodes", [63, 64, 65, 128, 129, 300])
def test_long_paths_cross_word_boundaries(n_nodes):
    graph = nx.path_graph(n_nodes)
    np.testing.assert_allclose(importance(graph), reference(graph), atol=1e-8)


def test_disconnected_graph():
    graph = nx.disjoint_union_all([nx.path_graph(4), nx.empty_graph(2), nx.star_graph(5)])
    np.testing.assert_allclose(importance(graph), reference(graph), atol=1e-12)


def test_edges_run_from_row_to_column():
    np.testing.assert_allclose(k_order_importance([[0, 1, 1], [0, 0, 0], [0, 0, 0]]), [1, 0, 0])


@pytest.mark.parametrize("weight", [True, 256, -3, 0.25, 1e-300])
def test_weights_and_self_loops_have_no_effect(weight):
    edges = nx.to_numpy_array(nx.path_graph(6), dtype=bool)
    np.testing.assert_array_equal(
        k_order_importance((edges | np.eye(6, dtype=bool)) * weight), k_order_importance(edges)
    )
