import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from daskcum import analysis
from tests.oracles import skewed

UNITS_ARE_MEANT = pytest.mark.filterwarnings("ignore:the scores depend on")

FRAME = pd.DataFrame(skewed(200, 4), columns=list("abcd"))
close = np.testing.assert_allclose


def dense_score(score, x, order):
    c = dc.cumulants(x, order)
    covariance, unfolded = c[2].to_numpy(), c[order].unfold()
    if score == "mev":
        return np.linalg.det(covariance)
    if score == "norm":
        return np.linalg.norm(unfolded) / np.linalg.norm(covariance) ** (order / 2)
    logs = [np.linalg.slogdet(matrix)[1] for matrix in (unfolded @ unfolded.T, covariance)]
    return logs[0] / 2 - order / 2 * logs[1]


@pytest.mark.parametrize("score", ["mev", "norm", "hosvd"])
@pytest.mark.parametrize("order", [3, 4, 5])
@pytest.mark.parametrize("scales", [1, [1, 1, 30, 1, 0.1, 1, 1]])
@UNITS_ARE_MEANT
def test_selection_is_the_search_that_starts_afresh(score, order, scales):
    x, left = skewed(300, 7, order) * scales, list(range(7))
    found = analysis.select_variables(dc.cumulants(x, order, block_size=3), 1, score=score)
    for name, value in found.scores.items():
        scores = [dense_score(score, x[:, [k for k in left if k != v]], order) for v in left]
        assert name == str(left.pop(np.argmax(scores)))
        assert value == pytest.approx(max(scores), rel=1e-6)
    assert (found.kept, found.removed) == ((str(left[0]),), tuple(found.scores.index))


@UNITS_ARE_MEANT
def test_a_huge_variable_leaves_no_trace_in_the_scores():
    x = skewed(300, 5)
    huge = np.column_stack([x, np.random.default_rng(1).normal(size=300) * 1e8])
    found = analysis.select_variables(dc.cumulants(huge), score="norm")
    assert found.removed[0] == "5"
    close(found.scores[1:], analysis.select_variables(dc.cumulants(x), score="norm").scores)


@pytest.mark.parametrize("score", ["mev", "norm", "hosvd"])
def test_ties_go_to_the_lowest_index(score):
    x = np.vstack([np.eye(5) * 0.3, np.zeros((9, 5))])
    assert analysis.select_variables(dc.cumulants(x), score=score).removed == tuple("0123")


@pytest.mark.parametrize("score", ["norm", "hosvd"])
def test_selection_keeps_the_planted_variables(score):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(20_000, 12))
    x[:, [2, 7, 8]] = rng.laplace(size=(20_000, 3)) / 2**0.5
    assert analysis.select_variables(dc.cumulants(x), 3, score=score).kept == ("2", "7", "8")


def test_selection_names_a_singular_covariance():
    with pytest.raises(ValueError, match=r"singular.*'a', 'twin'"):
        analysis.select_variables(dc.cumulants(FRAME.assign(twin=FRAME.a)))


def test_unlike_units_get_a_warning_whose_way_out_works():
    rng = np.random.default_rng(0)
    result = dc.cumulants(np.c_[0.01 * rng.normal(size=5000), rng.exponential(size=(5000, 2))])
    with pytest.warns(UserWarning, match=r"units.*standardize\(\)"):
        analysis.select_variables(result, keep=2)
    assert analysis.select_variables(result.standardize(), keep=2).kept == ("1", "2")


def test_positions_stand_outside_the_tuple_and_survive_pickling():
    x = np.random.default_rng(0).normal(size=(4000, 4)) ** [1, 2, 1, 2]
    selection = dc.analysis.select_variables(dc.cumulants(dict(zip("3210", x.T, strict=True))), 2)
    for found in (selection, pickle.loads(pickle.dumps(selection)), copy.deepcopy(selection)):
        _, kept, _ = found
        assert (kept, found.positions) == (("2", "0"), (1, 3))
        assert (type(found), found._fields) == (
            dc.analysis.Selection,
            ("removed", "kept", "scores"),
        )
