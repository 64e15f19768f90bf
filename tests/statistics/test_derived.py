"""Converting, transforming, standardising and whitening a set of tensors."""

import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from tests.oracles import Z, assert_close, close, skewed

RNG = np.random.default_rng(5)
X = skewed(40, 5)
FRAME = pd.DataFrame(X, columns=list("abcde"))

KINDS = [dc.cumulants, dc.moments, dc.kstats, lambda *a, **k: dc.moments(*a, central=True, **k)]


@pytest.mark.parametrize("estimator", KINDS)
def test_a_set_follows_the_same_operation_on_the_data(held, estimator):
    result, centred = held(estimator, X, 5, block_size=3), X - X.mean(axis=0)
    assert_close(result.to_cumulants(), dc.cumulants(X, 5))
    assert_close(result.to_moments(), dc.moments(X, 5))
    assert_close(result.to_moments(central=True), dc.moments(X, 5, central=True))
    matrix = RNG.normal(size=(2, 5))
    assert_close(result.transform(matrix).to_moments(), dc.moments(X @ matrix.T, 5))
    assert_close(result.subset([3, 1]).to_moments(), dc.moments(X[:, [3, 1]], 5))

    covariance = np.cov(X.T, ddof=int(result.kind == "kstat"))
    values, vectors = np.linalg.eigh(covariance)
    for found, data in [
        (result.standardize().compute(), centred / np.sqrt(np.diag(covariance))),
        (result.whiten().compute(), centred @ (vectors / np.sqrt(values)) @ vectors.T),
    ]:
        assert not found[1].packed().any()
        for order, expected in list(estimator(data, 5).items())[1:]:
            close(found[order].packed(), expected.packed())


def test_scales_do_not_matter():
    tiny = dc.cumulants(np.multiply(Z, 1e-9)).standardize()
    assert tiny[3][0, 0, 0] == pytest.approx(1.1547, abs=1e-4)
    close(dc.cumulants(X * [1e-9, 1, 1e9, 1, 1e4], 2).whiten()[2], np.eye(5))


def test_what_cannot_be_scaled_names_the_cause():
    constant = dc.cumulants(FRAME.assign(flat=0.1))
    for request in (constant.standardize, constant.whiten):
        with pytest.raises(ValueError, match="variance of 'flat' is zero"):
            request()
    with pytest.raises(ValueError, match=r"singular.*'a', 'c', 'sum'"):
        dc.cumulants(FRAME.assign(sum=FRAME.a + FRAME.c)).whiten()
    with pytest.raises(ValueError, match="order 2"):
        dc.cumulants(X, 1).standardize()


def test_raw_moments_that_lost_their_digits_are_not_converted():
    with pytest.raises(ValueError, match="lost the digits"):
        dc.moments(np.add(Z, 1e9)).to_cumulants()


def test_one_stored_order_is_not_converted(store):
    dc.cumulant(X, 4).to_zarr(store)
    with pytest.raises(ValueError, match="needs order 2, 3"):
        dc.open_zarr(store).to_moments()


@pytest.mark.parametrize("estimator", [dc.cumulants, dc.kstats, dc.moments])
def test_whitening_singular_data_to_a_rank(held, estimator):
    x = np.column_stack([skewed(60, 3) @ np.random.default_rng(1).normal(size=(3, 4)), [0.0] * 60])
    result = held(estimator, x, 4)
    _, sizes, directions = np.linalg.svd(x - x.mean(0), full_matrices=False)
    directions *= np.sign(directions[range(5), np.abs(directions).argmax(axis=1)])[:, None]
    matrix = directions[:2] / sizes[:2, None] * np.sqrt(60 - (estimator is dc.kstats))
    np.testing.assert_allclose(result.whitening(rank=2), matrix, atol=1e-12)
    white, expected = result.whiten(rank=2), estimator((x - x.mean(0)) @ matrix.T, 4)
    assert white.variables == ("0", "1")
    for order in white:
        np.testing.assert_allclose(white[order].packed(), expected[order].packed(), atol=1e-10)
    for rank in (None, 4):
        with pytest.raises(ValueError, match=r"singular.*pass rank=3 or less"):
            result.whiten(rank).compute()


def test_a_rank_that_cuts_a_tie_or_is_out_of_range():
    white = dc.cumulants(skewed(50, 3)).whiten()
    with pytest.warns(UserWarning, match="directions 2 and 3 have the same variance"):
        white.whiten(rank=2)
    with pytest.raises(ValueError, match="rank"):
        white.whitening(rank=4)


def test_a_constant_variable_can_give_nan(held):
    windows = dc.rolling([5, 2, 2, 2, 9], 3, window=3, step=1)
    skewness = [c.standardize(constant="nan")[3][0, 0, 0] for _, c in windows]
    np.testing.assert_allclose(skewness, [0.5**0.5, np.nan, 0.5**0.5])

    x = np.column_stack([skewed(40, 1), np.full(40, 0.1)])
    result = held(dc.kstats, x, 4)
    scaled = result.standardize(constant="nan").to_moments()
    assert all(np.isnan(tensor.packed()[1:]).all() for tensor in scaled.values())
    assert_close(scaled.subset([0]), dc.kstats(x[:, 0]).standardize().to_moments())
    with pytest.raises(ValueError, match="constant='nan'"):
        result.standardize().compute()
    with pytest.raises(ValueError, match="'raise' or 'nan'"):
        result.standardize(constant="omit")


def test_k_statistics_grow_by_a_row(held):
    with pytest.raises(ValueError, match=r"to_kstats\(\)"):
        dc.kstats([8], 3)
    old = held(dc.kstats, np.array([[3.0], [3], [4]]), 3)
    grown = dc.merge(old.to_cumulants(), dc.cumulants([8], 3)).to_kstats()
    assert (grown.kind, grown[3][0, 0, 0]) == ("kstat", pytest.approx(24))
    with pytest.raises(ValueError, match="too few samples"):
        dc.cumulants([3, 4], 3).to_kstats()
    with pytest.raises(ValueError, match="whole numbers"):
        dc.cumulants([3, 4, 5], 2, weights=[0.5, 9, 9]).to_kstats()


def test_a_number_that_is_a_name_and_another_position():
    result = dc.cumulants(skewed(20, 4), 2).subset([1, 2, 3])
    with pytest.warns(UserWarning, match=r"pass '1' for the name, or variables\[1\]"):
        assert result.subset([1]).variables == ("1",)
    assert result.subset(["1"]).variables == ("1",)
    assert result.subset([result.variables[1]]).variables == ("2",)
    swapped = dc.cumulants([[1, 2]], 1).subset([1, 0])
    with pytest.warns(UserWarning, match="pass an array for positions"):
        assert swapped[1].contract(pd.Series([1, 0])) == 1
