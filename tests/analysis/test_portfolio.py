import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import daskcum as dc
from daskcum import analysis
from tests.oracles import skewed, univariate

FRAME = pd.DataFrame(skewed(200, 4), columns=list("abcd"))
close = np.testing.assert_allclose

WEIGHTS = np.array([0.4, -0.1, 0.5, 0.2])


@pytest.mark.parametrize("estimator", [dc.cumulants, dc.moments, dc.kstats])
def test_a_portfolio_and_its_derivatives(estimator):
    result = estimator(FRAME, 5, block_size=3)

    def direct(weights):
        return np.array(univariate(estimator(FRAME @ weights, 5)))

    def gradient(weights):
        return analysis.portfolio_gradient(result, weights).to_numpy()

    def differences(function):
        steps = 1e-5 * np.eye(4)
        return np.stack([function(WEIGHTS + h) - function(WEIGHTS - h) for h in steps], -1) / 2e-5

    close(analysis.portfolio(result, WEIGHTS), direct(WEIGHTS))
    close(gradient(WEIGHTS), differences(direct), rtol=1e-6)
    hessians = analysis.portfolio_hessian(result, dict(zip("dcba", WEIGHTS[::-1], strict=True)))
    close(list(hessians.values()), differences(gradient), rtol=1e-6)
    assert list(hessians[4].index) == list("abcd")


def test_an_optimiser_finds_the_mean_variance_portfolio():
    result = dc.cumulants(da.from_array(FRAME.to_numpy()))
    fun, jac, hess = analysis.portfolio_objective(result, {1: -1, 2: 2})
    found = scipy.optimize.minimize(fun, np.zeros(4), jac=jac, hess=hess, method="trust-exact")
    close(found.x, np.linalg.solve(4 * FRAME.cov(ddof=0), FRAME.mean()), rtol=1e-6)


def test_order_one_of_central_moments_is_not_the_mean():
    with pytest.warns(UserWarning, match="mean return does not count"):
        objective = analysis.portfolio_objective(dc.moments([1, 3], 2, central=True), {1: 1, 2: 1})
    assert objective.fun([1]) == 1


@pytest.mark.parametrize("lazy", [False, True])
def test_the_optimisers_own_objective(lazy):
    result, factors = dc.moments(FRAME, central=True, lazy=lazy), {1: -1, 2: 2, 4: 0.1}
    fun, jac, hess = analysis.portfolio_objective(result, factors, mean=True)
    y = FRAME @ WEIGHTS
    close(fun(WEIGHTS), -y.mean() + 2 * y.var(ddof=0) + 0.1 * scipy.stats.moment(y, 4))
    found = scipy.optimize.minimize(
        fun, WEIGHTS, jac=jac, hess=hess, method="trust-exact", tol=1e-9
    )
    close(
        found.x, analysis.optimize_portfolio(result, factors, bounds=None, budget=None), rtol=1e-7
    )
    close(analysis.portfolio_objective(result, {1: 1}, mean=True).jac(WEIGHTS), FRAME.mean())
