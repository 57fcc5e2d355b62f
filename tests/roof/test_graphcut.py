from itertools import product

import numpy as np
import pytest

from dsmbuild.roof.graphcut import Options, build_graph, label_nodes

INDEX = np.arange(9).reshape(3, 3)
LINKS = np.array([*zip(INDEX[:, :-1].flat, INDEX[:, 1:].flat), *zip(INDEX[:-1].flat, INDEX[1:].flat)])


def solve(costs, prices, face_price=0.0):
    """`costs` (labels, 9) on a 3 by 3 grid, with a price per link. An infinite cost forbids."""
    borders = np.zeros((len(LINKS), 8))
    borders[:, 4] = prices
    label, node = np.nonzero(np.isfinite(costs))
    options = Options(np.searchsorted(label, np.arange(len(costs) + 1)), node.copy(), costs[label, node])
    return label_nodes(
        build_graph(9, LINKS, borders), options, np.zeros((len(costs), 3)), np.full(len(costs), face_price)
    )


def energy(labels, costs, prices):
    labels = np.atleast_2d(labels)
    return costs[labels, np.arange(9)].sum(axis=1) + (labels[:, LINKS[:, 0]] != labels[:, LINKS[:, 1]]) @ prices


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
    assert solve(costs, np.full(len(LINKS), 0.1), face_price).tolist() == [0, 0, 0, 0, centre, 0, 0, 0, 0]


def test_forbidden_plane_is_not_taken_at_any_price():
    costs = np.array([np.zeros(9), np.full(9, 5.0)])
    costs[0, 4] = np.inf
    assert solve(costs, np.full(len(LINKS), 0.1), 100.0)[4] == 1
