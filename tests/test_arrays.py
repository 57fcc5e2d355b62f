import numpy as np
import pytest

from dsmbuild.grouping import group
from dsmbuild.quantiles import quantiles


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_quantiles_are_those_of_numpy(count):
    values, shares = np.random.default_rng(count).normal(size=count), (0, 0.05, 0.5, 0.7, 1)
    assert quantiles(values, *shares) == pytest.approx(np.quantile(values, shares))


def test_grouping_is_a_stable_sort_without_the_negative_keys():
    keys = np.random.default_rng(0).integers(-1, 9, 200)
    items, first = group(keys, 11)
    for key in range(11):
        assert items[first[key] : first[key + 1]].tolist() == np.flatnonzero(keys == key).tolist()
