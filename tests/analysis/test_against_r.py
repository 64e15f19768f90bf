"""Figures from R's PerformanceAnalytics 2.0.8, for returns that a formula gives."""

import numpy as np
import pytest

import daskcum as dc

ROWS, COLUMNS = np.arange(60), np.arange(1, 5)
MARKET = ((7 * ROWS + 3) ** 2 % 31) ** 1.5 / 4000
X = (np.outer(ROWS, 4 * COLUMNS + 1) + COLUMNS) ** 2 % [23, 19, 29, 37] / 500
X -= np.outer(MARKET, COLUMNS / 2)


@pytest.mark.parametrize(
    ("target", "factor", "expected"),
    [  # R's other intensities depend on the units, or on the order of the columns
        ("independent", None, {2: 0.1374119648484, 4: 0.1789369819037}),
        ("identical", None, {2: 0.07314159246276, 4: 0.11307090204287}),
        ("factor", MARKET, {2: 0.5832299826729}),
    ],
)
def test_intensities(target, factor, expected):
    found = dc.analysis.shrink(X, target=target, factor=factor).intensity
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("value_at_risk", [1.366456707296, 4.438510722034, 2.632341617986, 3.737770595336]),
        ("expected_shortfall", [4.310827512376, 5.765644499801, 2.590582674185, 4.72693606963]),
    ],
)
def test_risk_by_component(measure, expected):
    m = dc.moments(X, central=True)
    as_in_r = {2: np.cov(X.T), 3: m[3], 4: m[4]}
    result = dc.TensorSet.from_tensors(as_in_r, "central_moment", mean=X.mean(axis=0))
    found = getattr(dc.analysis, measure)(result, [0.4, 0.3, 0.2, 0.1])
    np.testing.assert_allclose(1000 * found.contributions, expected, rtol=1e-11)
