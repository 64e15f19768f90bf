import numpy as np
import pytest

import daskcum as dc
from daskcum import reference
from tests.oracles import Exact, dense_moment, skewed

X = skewed(12, 3)


@pytest.mark.parametrize("order", range(1, 7))
def test_every_form_of_the_cumulant_is_the_exact_one(order):
    exact = Exact(X)
    places = np.ndindex((3,) * order)
    expected = np.reshape([float(exact.cumulant(tuple(sorted(i)))) for i in places], (3,) * order)
    forms = [
        reference.to_dense(reference.cumulants(X, order)[order]),
        reference.general_cumulant(X, order),
        reference.naive_cumulant(X, order),
        dc.cumulant(X, order).to_numpy(),
    ]
    for form in forms:
        np.testing.assert_allclose(form, expected, rtol=1e-8, atol=1e-9)


def test_every_form_of_the_moment_agrees():
    expected = dense_moment(X, 4)
    np.testing.assert_allclose(reference.naive_moment(X, 4), expected)
    np.testing.assert_allclose(reference.to_dense(reference.parallel_moment(X, 4, 5)), expected)
    fast = dc.moment(X, 4, block_size=2)
    for index, block in reference.moment(X, 4).items():
        np.testing.assert_allclose(fast.block(index), block)
