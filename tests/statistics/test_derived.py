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
    with pytest.raises(ValueError, match="every order"):
        dc.open_zarr(store).to_moments()
