import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import daskcum as dc
from daskcum.analysis import optimize_portfolio, portfolio_objective
from tests.analysis.test_optimizing import FRAME, RESULT, UTILITY, utility

SECTORS = pd.DataFrame(
    [
        [1, 1, 0, 0, 0, 0, 0.3, 0.5],
        [0, 0, 1, 1, 0, 0, np.nan, 0.35],
        [0, 0, 0, 0, 1, 1, 0.3, np.nan],
    ],
    ["banks", "mines", "shops"],
    [*"abcdef", "low", "high"],
)
ROWS = SECTORS[list("abcdef")].to_numpy()
LINEAR = optimize.LinearConstraint(ROWS, [0.3, -np.inf, 0.3], [0.5, 0.35, np.inf])
HELD = np.array([0.3, 0.1, 0.05, 0.25, 0.3, 0.0])


def by_slsqp(low, turnover, cost):
    """Solve for the weights and for bounds on their changes, from the returns themselves."""
    eye, zeros = np.eye(6), np.zeros(6)
    constraints = [
        optimize.LinearConstraint([*np.ones(6), *zeros], 1, 1),
        optimize.LinearConstraint(np.hstack([ROWS, 0 * ROWS]), LINEAR.lb, LINEAR.ub),
        optimize.LinearConstraint(np.block([[eye, eye], [-eye, eye]]), [*HELD, *-HELD]),
        optimize.LinearConstraint([*zeros, *np.ones(6)], ub=turnover or 10),
    ]
    found = optimize.minimize(
        lambda x: 100 * (utility(x[:6]) + np.sum(cost * x[6:])),
        [*HELD, *zeros],
        bounds=[(low, 0.4)] * 6 + [(0, 2)] * 6,
        constraints=constraints,
        tol=1e-14,
    )
    return found.x[:6]


@pytest.mark.parametrize("low", [0, -0.2])
@pytest.mark.parametrize(
    ("turnover", "cost"), [(None, 0), (0.2, 0), (5, 0), (None, 4e-3), (0.3, np.arange(6) / 1e3)]
)
def test_against_slsqp(low, turnover, cost):
    limits = {"bounds": (low, 0.4), "constraints": SECTORS, "turnover": turnover, "cost": cost}
    found = optimize_portfolio(RESULT, UTILITY, previous=HELD, **limits).to_numpy()
    np.testing.assert_allclose(found, by_slsqp(low, turnover, cost), atol=2e-6)
    assert np.abs(found - HELD).sum() <= (turnover or np.inf) + 1e-13
    assert (np.minimum(ROWS @ found - LINEAR.lb, LINEAR.ub - ROWS @ found) > -1e-13).all()


def test_forms_of_constraints():
    expected = optimize_portfolio(RESULT, UTILITY, constraints=LINEAR)
    assert not np.allclose(expected, optimize_portfolio(RESULT, UTILITY))
    for constraints in (
        SECTORS,
        SECTORS.iloc[::-1, ::-1],
        [
            SECTORS[:1],
            SECTORS[1:2].drop(columns="low"),
            SECTORS[2:].drop(columns="high"),
            SECTORS[:0],
        ],
        optimize.LinearConstraint(sparse.csr_matrix(1e9 * ROWS), 1e9 * LINEAR.lb, 1e9 * LINEAR.ub),
        [LINEAR, SECTORS, optimize.LinearConstraint(np.ones(6), 1, 1)],
    ):
        found = optimize_portfolio(RESULT, UTILITY, constraints=constraints)
        np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("limit", [{"turnover": 0}, {"cost": 1}])
def test_no_trade_leaves_the_very_weights(limit):
    previous = dict(zip("fedcba", HELD[::-1], strict=True))
    assert optimize_portfolio(RESULT, UTILITY, previous=previous, **limit).tolist() == list(HELD)


def steepest_slope(gradient, w, bounds, constraint, previous, turnover, cost):
    """Find by linear programming the best move, of up to 1e-3 in each weight."""
    n, change, scale = len(w), (w - previous) * 1e3, np.abs(gradient).max() + cost
    eye, zeros, values = np.eye(n), np.zeros(n), constraint.A @ w
    low, high = (np.clip((side - w) * 1e3, -1, 1) for side in bounds)
    rows = np.hstack([constraint.A, 0 * constraint.A])
    found = optimize.milp(
        np.append(gradient, zeros + cost) / scale,
        bounds=optimize.Bounds([*low, *zeros], [*high, *zeros + np.inf]),
        constraints=[
            (np.append(zeros + 1, zeros), 0, 0),
            (rows, (constraint.lb - values) * 1e3, (constraint.ub - values) * 1e3),
            (np.block([[eye, eye], [-eye, eye]]), [*-change, *change], np.inf),
            (np.append(zeros, zeros + 1), 0, turnover * 1e3),
        ],
    )
    return found.fun - cost * np.abs(change).sum() / scale


def hard_problem(seed):
    """More assets than days, twins, unlike deviations, and constraints that repeat each other."""
    rng = np.random.default_rng(seed)
    n, t = rng.choice([4, 20, 60]), rng.choice([15, 200])
    x = rng.standard_t(5, (t, n)) + 3 * rng.standard_t(5, (t, 1)) * rng.uniform(0.5, 1.5, n)
    x = (0.01 * x + 0.002) * 10 ** rng.uniform(-3 * rng.integers(2), 0, n)
    x[:, 0] = x[:, 1]
    previous = rng.dirichlet(np.ones(n)) * (np.arange(n) % 4 != 3)
    previous /= previous.sum()
    inside = 0.9 * previous + 0.1 / n
    rows = np.vstack([np.eye(3)[np.arange(n) % 3].T, rng.normal(size=(2, n))])
    widths = rng.choice([0, 0.01, 0.2], 5)
    constraint = optimize.LinearConstraint(rows, rows @ inside - widths, rows @ inside + widths)
    bounds = (-0.1 * rng.integers(2), inside.max() * rng.choice([1, 2]))
    factors = [UTILITY, {2: 1}, {4: 1}, {1: -1}][rng.integers(4)]
    cost = rng.choice([0, 1e-3]) * (1 in factors)
    return x, factors, bounds, constraint, previous, rng.choice([0.2, 0.6, 3]), cost


@pytest.mark.parametrize("seed", range(30))
def test_hard_problems_end_at_a_minimum(seed):
    x, factors, bounds, constraint, previous, turnover, cost = hard_problem(seed)
    result, trading = (
        dc.cumulants(x, lazy=True),
        {"previous": previous, "turnover": turnover, "cost": cost},
    )
    w = optimize_portfolio(
        result, factors, bounds=bounds, constraints=constraint, **trading
    ).to_numpy()
    assert ((bounds[0] <= w) & (w <= bounds[1])).all()
    assert np.min([*constraint.residual(w)]) > -1e-12
    assert np.abs(w - previous).sum() < turnover + 1e-12
    fun, jac, _ = portfolio_objective(result, factors)
    if abs(fun(w)) > 1e-9 * abs(fun(previous)):  # else there is no risk left to remove
        assert steepest_slope(jac(w), w, bounds, constraint, previous, turnover, cost) > -1e-5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"constraints": SECTORS.assign(low=[0.5, np.nan, 0.6])},
            "together: the budget, the constraint 'banks', the constraint 'shops', the bounds$",
        ),
        (
            {"constraints": SECTORS, "bounds": (0, [0.1, 0.1, 1, 1, 1, 1])},
            "together: the constraint 'banks', the bounds$",
        ),
        (
            {"constraints": [LINEAR, optimize.LinearConstraint(ROWS[0], 0.6)]},
            r"together: row 0 of constraints\[0\], constraints\[1\]$",
        ),
        (
            {"constraints": SECTORS, "previous": [1, 0, 0, 0, 0, 0], "turnover": 0.5},
            "'shops', the turnover limit. .* a turnover of 1$",
        ),
        ({"previous": np.zeros(6), "turnover": 0.5}, "the budget, the turnover limit"),
        ({"constraints": SECTORS.assign(low=0.4)}, "'mines' cannot be met"),
        ({"constraints": SECTORS.drop(columns="f")}, "also for 'f'"),
        ({"constraints": SECTORS[list("abcdef")]}, "needs a column 'low'"),
        ({"constraints": optimize.LinearConstraint(np.ones(5), 0, 1)}, "must have shape"),
        ({"constraints": {"type": "eq"}}, "constraints must be"),
        ({"constraints": SECTORS.assign(z=1)}, "include 'z'"),
        ({"turnover": 0.1}, "as previous="),
        ({"previous": HELD}, "no effect"),
        ({"previous": HELD, "turnover": -1}, "turnover must be"),
        ({"previous": HELD, "cost": HELD - 0.01}, "negative.*'f'"),
    ],
)
def test_refusals_name_the_cause(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        optimize_portfolio(RESULT, UTILITY, **given)


def test_a_variable_named_as_a_limit():
    result = dc.cumulants(FRAME.rename(columns={"a": "low"}))
    with pytest.raises(ValueError, match="both a variable and a limit"):
        optimize_portfolio(result, UTILITY, constraints=SECTORS.drop(columns="a"))


def test_pairwise_moments_give_no_impossible_portfolio():
    refused = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.standard_t(5, (150, 12)) + rng.standard_t(5, (150, 1))
        x[:75, ::2] = np.nan
        result = dc.moments(x, central=True, nan_policy="pairwise")
        try:
            w = optimize_portfolio(result, {4: 1}, bounds=(-0.2, 1))
        except ValueError as error:
            refused += "no distribution has" in str(error)
            continue
        moments = dc.analysis.portfolio(result, w)
        assert moments[4] > moments[2] ** 2
    assert refused


def test_an_impossible_member_stops_no_other():
    nan = np.nan
    ragged = [row for v in (1, -1) for row in ([v, v, nan], [nan, v, v], [v, nan, -v])]
    stack = dc.cumulants(
        [*ragged, *np.eye(3), *-np.eye(3)], 2, window=6, step=6, nan_policy="pairwise"
    )
    with pytest.warns(dc.PairwiseWarning, match="1 of 2 members are NaN.*window 5.*negative"):
        weights = optimize_portfolio(stack, {2: 1})
    np.testing.assert_allclose(weights, [[nan] * 3, [1 / 3] * 3])


def test_an_impossible_portfolio_warns():
    nan = np.nan
    ragged = [row for v in (1, -1) for row in ([v, v, nan], [nan, v, v], [v, nan, -v])]
    with pytest.warns(dc.PairwiseWarning, match="no distribution"):
        assert (
            dc.analysis.portfolio(dc.cumulants(ragged, 2, nan_policy="pairwise"), [1, -1, 1])[2] < 0
        )
