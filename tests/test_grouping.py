import numpy as np

from dsmbuild.grouping import group_by_key


def test_grouping_is_a_stable_sort_without_the_negative_keys():
    keys = np.random.default_rng(0).integers(-1, 9, 200)
    items, first = group_by_key(keys, 11)
    for key in range(11):
        group = items[first[key] : first[key + 1]]
        assert group.tolist() == np.flatnonzero(keys == key).tolist()
