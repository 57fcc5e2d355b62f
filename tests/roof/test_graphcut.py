from itertools import product

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from dsmbuild.roof.graphcut import LabelCosts, build_graph, label_nodes, plain_borders

INDEX = np.arange(9).reshape(3, 3)
LINKS = np.array(
    [*zip(INDEX[:, :-1].flat, INDEX[:, 1:].flat), *zip(INDEX[:-1].flat, INDEX[1:].flat)]
)


def solve(costs, prices, face_price=0.0, links=LINKS):
    """Label a graph, by default a 3 by 3 grid, given costs (labels, nodes) and a price per link.

    An infinite cost forbids a label.
    """
    label_count, node_count = costs.shape
    graph = build_graph(node_count, links, plain_borders(np.broadcast_to(prices, len(links))))
    label, node = np.nonzero(np.isfinite(costs))
    options = LabelCosts(
        first=np.searchsorted(label, np.arange(label_count + 1)),
        nodes=node.astype(np.uint32),
        costs=costs[label, node],
    )
    return label_nodes(graph, options, np.zeros((label_count, 3)), np.full(label_count, face_price))


def energy(labels, costs, prices, links=LINKS):
    """Return the energy of one labelling, or of each row of several."""
    labels = np.atleast_2d(labels)
    nodes = np.arange(costs.shape[1])
    is_border = labels[:, links[:, 0]] != labels[:, links[:, 1]]
    return costs[labels, nodes].sum(axis=1) + is_border @ prices


@pytest.mark.parametrize("seed", range(20))
def test_minimum_cut_equals_scipys_maximum_flow(seed):
    rng = np.random.default_rng(seed)
    count = 300
    links = np.unique(np.sort(rng.integers(0, count, (900, 2)), axis=1), axis=0)
    links = links[links[:, 0] != links[:, 1]]
    costs = rng.integers(0, 100, (2, count))
    prices = rng.integers(1, 30, len(links))

    source = count
    sink = count + 1
    capacity = np.zeros((count + 2, count + 2), np.int32)
    capacity[links[:, 0], links[:, 1]] = prices
    capacity[links[:, 1], links[:, 0]] = prices
    capacity[source, :count] = costs[0]
    capacity[:count, sink] = costs[1]
    flow = maximum_flow(csr_array(capacity), source, sink).flow_value

    labels = solve(costs.astype(float), prices, links=links)
    assert 0 < labels.sum() < count
    assert energy(labels, costs, prices, links) == flow


@pytest.mark.parametrize("seed", range(30))
def test_three_labels_stay_within_the_proven_factor_of_the_brute_force_optimum(seed):
    rng = np.random.default_rng(seed)
    costs = rng.random((3, 9))
    prices = rng.random(len(LINKS)) * 0.4
    every = np.array(list(product(range(3), repeat=9)))
    best = energy(every, costs, prices).min()
    bound = energy(every, costs, 2 * prices).min()
    assert best - 1e-9 <= energy(solve(costs, prices), costs, prices) <= bound


@pytest.mark.parametrize("seed", range(30))
def test_two_labels_reach_the_brute_force_optimum(seed):
    rng = np.random.default_rng(seed)
    costs = rng.random((2, 9))
    prices = rng.random(len(LINKS)) * 0.4
    best = energy(np.array(list(product(range(2), repeat=9))), costs, prices).min()
    assert energy(solve(costs, prices), costs, prices) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(30))
def test_no_expansion_improves_the_result_for_four_labels(seed):
    rng = np.random.default_rng(seed)
    costs = rng.random((4, 9))
    prices = rng.random(len(LINKS)) * 0.4
    labels = solve(costs, prices)
    switches = np.array(list(product((False, True), repeat=9)))
    best = min(energy(np.where(switches, alpha, labels), costs, prices).min() for alpha in range(4))
    assert energy(labels, costs, prices) == pytest.approx(best)


@pytest.mark.parametrize(("face_price", "centre"), [(0.5, 1), (0.7, 0)])
def test_face_that_gains_less_than_its_price_is_dissolved(face_price, centre):
    costs = np.array([INDEX.ravel() == 4, INDEX.ravel() != 4], float)
    labels = solve(costs, np.full(len(LINKS), 0.1), face_price)
    assert labels.tolist() == [0, 0, 0, 0, centre, 0, 0, 0, 0]


def test_forbidden_plane_is_not_taken_at_any_price():
    costs = np.array([np.zeros(9), np.full(9, 5.0)])
    costs[0, 4] = np.inf
    assert solve(costs, np.full(len(LINKS), 0.1), 100.0)[4] == 1


def test_a_second_cut_on_one_graph_does_not_depend_on_the_first():
    rng = np.random.default_rng(0)
    borders = plain_borders(rng.random(len(LINKS)) * 0.2)
    nodes = np.tile(np.arange(9, dtype=np.uint32), 3)

    def cut(graph, costs):
        options = LabelCosts(np.arange(0, 28, 9), nodes, costs)
        return label_nodes(graph, options, np.zeros((3, 3)), np.full(3, 0.4))

    used = build_graph(9, LINKS, borders)
    for costs in rng.random((20, 27)):
        fresh = build_graph(9, LINKS, borders)
        np.testing.assert_array_equal(cut(used, costs), cut(fresh, costs))
