import math
import operator

import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import assert_close, close, dense_moment, indices, skewed

RNG = np.random.default_rng(5)
X = skewed(40, 5)
FRAME = pd.DataFrame(X, columns=list("abcde"))


@pytest.mark.parametrize(("order", "size"), [(1, 2), (2, 3), (3, 5), (4, 2), (5, 3), (6, 5)])
def test_against_the_dense_tensor(held, order, size):
    x = X - 1
    tensor, dense = held(dc.moments, x, order, block_size=size)[order], dense_moment(x, order)
    vector, left = RNG.normal(size=5), dense
    for times in range(1, order + 1):
        left = left @ vector
        close(tensor.contract(vector, times), left)
    assert type(tensor.contract(vector)) is float
    for p in (1, 2, 3.5, math.inf):
        close(tensor.norm(p), np.linalg.norm(dense.ravel(), p))
    close(tensor.gram(), dense.reshape(5, -1) @ dense.reshape(5, -1).T)
    for m in (1, 3, 6):
        matrix = RNG.normal(size=(m, 5))
        close(tensor.transform(matrix), dense_moment(x @ matrix.T, order))
    close(tensor.subset([4, 0, 2]), dense_moment(x[:, [4, 0, 2]], order))
    largest = sorted(indices(5, order), key=lambda index: -abs(dense[index]))[:7]
    top = tensor.top(7)
    assert [tuple(map(int, row)) for row in top.iloc[:, :order].to_numpy()] == largest
    close(top["value"], [dense[index] for index in largest])


def test_a_transform_to_several_blocks(monkeypatch):
    monkeypatch.setattr(tuning, "block_entries", 20)
    matrix = RNG.normal(size=(7, 5))
    found = dc.cumulants(X, 4).transform(matrix)
    assert found.block_size < 4
    assert_close(found, dc.cumulants(X @ matrix.T, 4))


def test_high_orders_need_no_dense_array():
    x, vector = skewed(30, 8), RNG.normal(size=8)
    tensor = dc.cumulant(x, 12)  # dense, it would take 550 GB
    assert tensor.contract(vector) == pytest.approx(dc.cumulant(x @ vector, 12).packed()[0])
    assert np.trace(tensor.gram()) == pytest.approx(tensor.norm() ** 2)
    rotation = np.linalg.qr(RNG.normal(size=(8, 8)))[0]
    assert tensor.transform(rotation).norm() == pytest.approx(tensor.norm())


def test_published_norms_and_extreme_ones():
    tensor = dc.SymmetricTensor.from_packed([-0.112639, 0.124715, 0.268717, 0.046154], 2, 3)
    assert (tensor.norm(1), tensor.norm()) == pytest.approx((1.339089, 0.52735729), rel=1e-7)
    for scale in (1e200, 1e-200, 0):
        assert (tensor * scale).norm() == pytest.approx(0.52735729 * scale, rel=1e-7, abs=0)
    with pytest.raises(ValueError, match="overflow"):
        (tensor * 1e200).gram()


def test_top_breaks_ties_by_index_and_skips_nan():
    tensor = dc.SymmetricTensor.from_packed([1, np.nan, -2, 2, 0, 2], 3, 2, block_size=1)
    assert tensor.top(2).to_numpy().tolist() == [["0", "2", -2], ["1", "1", 2]]
    assert len(tensor.top(100)) == 5
    assert math.isnan(tensor.norm())


def test_hosvd(held):
    basis = np.linalg.qr(RNG.normal(size=(5, 2)))[0]
    tensor = held(dc.cumulants, skewed(50, 2) @ basis.T, 4, block_size=2)[4]
    core, factors = tensor.hosvd(2)
    close(abs(factors.T @ np.linalg.svd(tensor.unfold())[0][:, :2]), np.eye(2))
    close(core.transform(factors), tensor.to_numpy())


@pytest.mark.parametrize("function", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_arithmetic(held, function):
    first, second = held(dc.moments, X, 3, block_size=2)[3], dc.cumulant(X, 3, block_size=3)
    for left, right in [(first, second), (second, first), (first, 2), (np.float64(2), first)]:
        found = function(left, right)
        assert isinstance(found, dc.SymmetricTensor)
        close(found, function(np.asarray(left), np.asarray(right)))


def test_labels_are_matched_by_name():
    tensor, vector = dc.moment(FRAME, 3), pd.Series(RNG.normal(size=5), list("abcde"))
    assert (tensor - tensor.subset(list("edcba"))).norm() == 0
    assert (-abs(dc.moment(X, 3)) + tensor).variables == tensor.variables
    assert tensor.contract(vector[::-1]) == tensor.contract(vector.to_numpy())
    found = tensor.transform(pd.DataFrame({"fund": vector[::-1]}).T)
    close(found.sel("fund", "fund", "fund"), tensor.contract(vector))


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda t: t + dc.moment(FRAME, 2), "shape"),
        (lambda t: t + dc.moment(FRAME.rename(columns={"a": "z"}), 3), "'a', 'z'"),
        (lambda t: t * np.ones(5), "real number"),
        (lambda t: t * 1j, "real number"),
        (lambda t: t.contract([1, 2]), r"shape \(5,\)"),
        (lambda t: t.contract([np.nan] * 5), "NaN"),
        (lambda t: t.contract([1] * 5, 4), "times"),
        (lambda t: t.transform(np.ones((5, 2))), r"\(m, 5\)"),
        (lambda t: t.norm(0), "positive"),
        (lambda t: t.hosvd(6), "rank"),
        (lambda t: t.top(0), "k must"),
        (lambda t: t.subset(["a", "a"]), "duplicate"),
        (lambda t: t.subset([]), "at least one"),
    ],
)
def test_misuse(misuse, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        misuse(dc.moment(FRAME, 3))
