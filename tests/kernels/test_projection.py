import numpy as np
import pytest

from daskcum._kernels.diagonals import power_sums
from daskcum._kernels.projection import project

SHAPES = [(0, 3, 2), (1, 1, 1), (7, 257, 5), (200, 3, 30), (101, 2100, 1), (140_000, 2, 0)]


def whole_numbers(*shapes):
    rng = np.random.default_rng(0)
    return [rng.integers(-4, 5, shape).astype(float) for shape in shapes]


@pytest.mark.parametrize(("t", "n", "m"), SHAPES)
def test_a_projection_is_exact_for_whole_numbers(t, n, m):
    x, matrix, centre = whole_numbers((t, n), (m, n), (2, n))
    np.testing.assert_array_equal(project(x, matrix, centre), (x - centre.sum(axis=0)) @ matrix.T)


def test_a_weight_of_zero_leaves_a_missing_value_out():
    found = project(np.array([[1, np.nan], [2, 3]]), np.array([[2.0, 0], [1, 1]]))
    np.testing.assert_array_equal(found, [[2, np.nan], [4, np.nan]])


@pytest.mark.parametrize(("t", "n"), [shape[:2] for shape in SHAPES])
def test_power_sums_are_exact_for_whole_numbers(t, n):
    x, weights, centre = whole_numbers((t, n + 1), t, (2, n + 1))
    centred = (x - centre.sum(axis=0))[:, 1:]
    for order in (1, 5):
        found = [power_sums(x, each, centre, range(1, n + 1), order) for each in (None, weights)]
        np.testing.assert_array_equal(found, np.array([np.ones(t), weights]) @ centred**order)
