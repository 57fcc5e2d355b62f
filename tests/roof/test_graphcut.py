from itertools import product

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from dsmbuild.roof.graphcut import BASE_BORDER, LabelCosts, build_graph, label_nodes

INDEX = np.arange(9).reshape(3, 3)
LINKS = np.array(
    [*zip(INDEX[:, :-1].flat, INDEX[:, 1:].flat), *zip(INDEX[:-1].flat, INDEX[1:].flat)]
)


def solve(costs, prices, face_price=0.0, links=LINKS):
    """`costs` (labels, nodes), by default on a 3 by 3 grid, with a price per link. An infinite cost forbids."""
    borders = np.zeros((len(links), 8))
    borders[:, BASE_BORDER] = prices
    label, node = np.nonzero(np.isfinite(costs))
    options = LabelCosts(
        np.searchsorted(label, np.arange(len(costs) + 1)),
        node.astype(np.uint32),
        costs[label, node],
    )
    graph = build_graph(costs.shape[1], links, borders)
    return label_nodes(graph, options, np.zeros((len(costs), 3)), np.full(len(costs), face_price))


def energy(labels, costs, prices, links=LINKS):
    labels, nodes = np.atleast_2d(labels), np.arange(costs.shape[1])
    return (
        costs[labels, nodes].sum(axis=1)
        + (labels[:, links[:, 0]] != labels[:, links[:, 1]]) @ prices
    )


@pytest.mark.parametrize("seed", range(20))
def test_minimum_cut_equals_scipys_maximum_flow(seed):
    rng, count = np.random.default_rng(seed), 300
    links = np.unique(np.sort(rng.integers(0, count, (900, 2)), axis=1), axis=0)
    links = links[links[:, 0] != links[:, 1]]
    costs, prices = rng.integers(0, 100, (2, count)), rng.integers(1, 30, len(links))
    capacity = np.zeros(
        (count + 2, count + 2), np.int32
    )  # the last two are the source and the sink
    capacity[links[:, 0], links[:, 1]] = capacity[links[:, 1], links[:, 0]] = prices
    capacity[-2, :count], capacity[:count, -1] = costs
    labels = solve(costs.astype(float), prices, links=links)
    assert 0 < labels.sum() < count
    assert (
        energy(labels, costs, prices, links)
        == maximum_flow(csr_array(capacity), count, count + 1).flow_value
    )


@pytest.mark.parametrize("seed", range(30))
def test_three_labels_stay_within_the_proven_factor_of_the_brute_force_optimum(seed):
    rng = np.random.default_rng(seed)
    costs, prices = rng.random((3, 9)), rng.random(len(LINKS)) * 0.4
    every = np.array(list(product(range(3), repeat=9)))
    best, bound = energy(every, costs, prices).min(), energy(every, costs, 2 * prices).min()
    assert best - 1e-9 <= energy(solve(costs, prices), costs, prices) <= bound


@pytest.mark.parametrize("seed", range(30))
def test_two_labels_reach_the_brute_force_optimum(seed):
    rng = np.random.default_rng(seed)
    costs, prices = rng.random((2, 9)), rng.random(len(LINKS)) * 0.4
    best = energy(np.array(list(product(range(2), repeat=9))), costs, prices).min()
    assert energy(solve(costs, prices), costs, prices) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(30))
def test_no_expansion_improves_the_result_for_four_labels(seed):
    rng = np.random.default_rng(seed)
    costs, prices = rng.random((4, 9)), rng.random(len(LINKS)) * 0.4
    labels, switches = solve(costs, prices), np.array(list(product((False, True), repeat=9)))
    best = min(energy(np.where(switches, alpha, labels), costs, prices).min() for alpha in range(4))
    assert energy(labels, costs, prices) == pytest.approx(best)


@pytest.mark.parametrize(("face_price", "centre"), [(0.5, 1), (0.7, 0)])
def test_face_that_gains_less_than_its_price_is_dissolved(face_price, centre):
    costs = np.array([INDEX.ravel() == 4, INDEX.ravel() != 4], float)
    assert solve(costs, np.full(len(LINKS), 0.1), face_price).tolist() == [
        0,
        0,
        0,
        0,
        centre,
        0,
        0,
        0,
        0,
    ]


def test_forbidden_plane_is_not_taken_at_any_price():
    costs = np.array([np.zeros(9), np.full(9, 5.0)])
    costs[0, 4] = np.inf
    assert solve(costs, np.full(len(LINKS), 0.1), 100.0)[4] == 1
