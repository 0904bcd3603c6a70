"""The grids of classes and the fixed pivot, against sums over whole sizes."""

import numpy as np
import pytest

from thermo_fd.model.sizes.classes import Classes


def hats(classes, sizes):
    """Each class's share of each of these sizes."""
    return np.array([np.interp(sizes, classes.sizes, row) for row in np.eye(len(classes))])


def test_grids_are_nested_and_end_at_the_largest_size():
    assert [len(Classes(10**6, count)) for count in (1, 2, 4)] == [21, 40, 76]
    assert Classes(25, 2).sizes.tolist() == [1, 2, 3, 4, 6, 8, 12, 16, 24, 25]
    assert Classes(40, 64).sizes.tolist() == Classes(40).sizes.tolist()
    for count in (1, 3, 5, 12):
        assert set(Classes(10**15, count).sizes) < set(Classes(10**15, 2 * count).sizes)


@pytest.mark.parametrize("classes", [Classes(1), Classes(9), Classes(2, 1), Classes(100, 1), Classes(777, 3)], ids=repr)
def test_collisions_and_fragments_are_those_of_whole_sizes_shared_out(classes):
    sizes, whole = classes.sizes, np.arange(1, classes.largest + 1)
    assert classes.widths == pytest.approx(hats(classes, whole).sum(axis=1))
    for row, size in enumerate(sizes[1:], 1):
        assert classes.fragments[:, row] == pytest.approx(2 * hats(classes, whole[whole < size]).mean(axis=1))
    u, (i, j) = np.random.default_rng(0).random(len(classes)), classes.pairs
    kernel = np.sqrt(i + j) * (i + j <= classes.largest)
    plain = hats(classes, (i + j).ravel()) @ (kernel * np.outer(u, u)).ravel() / 2 - u * (kernel @ u)
    target, larger, smaller, weight = classes.mergers
    made = np.bincount(target, weight * kernel[larger, smaller] * u[larger] * u[smaller], len(u))
    assert made - u * (kernel * classes.leaving @ u) == pytest.approx(plain, abs=1e-11)
