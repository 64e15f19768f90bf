"""Winograd's pairs: as accurate as plain products, or not used."""

import math

import numpy as np
import pytest

from daskcum._kernels import moments, panels
from daskcum._kernels.vectors import LANES
from daskcum._layout import Layout

pytestmark = pytest.mark.skipif(LANES < 4, reason="a vector must hold four samples")

RNG = np.random.default_rng(0)
N, T = 27, 1203
PLAIN = RNG.exponential(size=(T, N))


def with_column(column):
    return np.column_stack([PLAIN[:, 1:], column])


@pytest.fixture(autouse=True)
def kinds(monkeypatch):
    """Take pairs on any processor, and list the kinds of tiles that are used."""
    used, choose = [], moments._accumulator
    monkeypatch.setattr(panels, "HAS_IDLE_ADDERS", True)
    monkeypatch.setattr(moments, "_PAIRED_ENTRIES", 0)
    monkeypatch.setattr(
        moments, "_accumulator", lambda kind, single: used.append(kind) or choose(kind, single)
    )
    return used


def worst_error(x, layout, index, weights=None, single=False, centred=True):
    """Give the largest error, over the entry's magnitude, among some entries summed exactly."""
    centre = np.array([x.mean(axis=0) * centred, np.zeros(x.shape[1])])
    block, edges = (layout.variables(index), layout.factors(index)), np.array([0, 500, 500, T])
    found = moments.moment_sums(x, weights, centre, *block, False, single, edges)
    assert not found[1].any()
    places = np.linspace(0, found.shape[1] - 1, 1500).astype(int)
    products = (x - centre[0]).T[layout.entries(index)[places]].prod(axis=1)
    products *= 1 if weights is None else weights
    errors = found.sum(axis=0)[places] - [math.fsum(row) for row in products.tolist()]
    return np.max(np.abs(errors) / (np.abs(products).sum(axis=1) + 1e-300))


@pytest.mark.parametrize(("single", "allowed"), [(False, 3e-15), (True, 1e-6)])
@pytest.mark.parametrize("weights", [None, 1e9 * RNG.uniform(1, 2, T)], ids=["", "weighted"])
def test_variables_of_any_units_keep_their_digits(kinds, weights, single, allowed):
    x = PLAIN * 10.0 ** np.linspace(-20, 20, N)
    assert worst_error(x, Layout(N, 4, N), (0,) * 4, weights, single) < allowed
    assert kinds == ["pairs"]


@pytest.mark.parametrize(
    ("layout", "index"),
    [
        (Layout(54, 4, 27), (0, 0, 1, 1)),
        (Layout(54, 4, 27), (0, 1, 1, 1)),
        (Layout(54, 3, 54), (0, 0, 0)),
        (Layout(20, 5, 20), (0,) * 5),
    ],
)
def test_blocks_of_other_shapes(kinds, layout, index):
    x = np.random.default_rng(1).uniform(size=(T, layout.n))
    assert worst_error(x, layout, index) < 3e-15
    assert kinds == ["pairs"]


@pytest.mark.parametrize(
    "column",
    [RNG.standard_cauchy(T), 1.0 * (RNG.random(T) < 0.02), np.zeros(T), np.exp(3 * PLAIN[:, 0])],
    ids=["heavy tails", "sparse", "constant", "outliers"],
)
def test_data_that_would_lose_digits_gets_plain_tiles(kinds, column):
    assert worst_error(with_column(column), Layout(N, 4, N), (0,) * 4, centred=False) < 3e-15
    assert kinds == ["panels"]


def test_so_do_uneven_weights(kinds):
    assert worst_error(PLAIN, Layout(N, 4, N), (0,) * 4, 0.9 ** np.arange(T)) < 3e-15
    assert kinds == ["panels"]


def test_whole_numbers_stay_exact_and_nan_spoils_only_its_own_entries(kinds):
    x, layout = RNG.choice([-3.0, -2, -1, 1, 2, 3], (T, N)), Layout(N, 4, N)
    block = np.zeros((2, N)), np.arange(N), layout.factors((0,) * 4)
    dense = np.einsum("ti,tj->tij", x, x).reshape(T, -1)
    entries = layout.entries((0,) * 4)
    expected = (dense.T @ dense).reshape((N,) * 4)[tuple(entries.T)]
    np.testing.assert_array_equal(moments.moment_sums(x, None, *block), expected)
    x[7, 5], expected[(entries == 5).any(axis=1)] = np.nan, np.nan
    np.testing.assert_array_equal(moments.moment_sums(x, None, *block), expected)
    assert kinds == ["pairs", "panels"]
