"""Sets of given tensors."""

import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from tests.oracles import assert_close, skewed

X = skewed(50, 3) + 2
from_tensors = dc.TensorSet.from_tensors


@pytest.mark.parametrize("estimator", [dc.cumulants, dc.kstats, dc.moments])
def test_a_whole_set_does_all_that_a_result_does(held, estimator):
    result = held(estimator, X, 4, block_size=2)
    tensors = {4: result[4], 1: X.mean(0), 2: result[2].to_numpy(), 3: result[3]}
    given = from_tensors(tensors, result.kind, n_samples=50)
    assert (list(given), given.n_samples) == ([1, 2, 3, 4], 50)
    assert_close(given.to_cumulants(), dc.cumulants(X))
    assert_close(given.whiten(), result.whiten())
    assert_close(dc.merge(given, estimator(2 * X)), estimator(np.vstack([X, 2 * X])))


def test_names_are_matched():
    named = dc.moments(dict(zip("abc", X.T, strict=True)), central=True)
    tensors = {2: named[2], 3: named[3].subset(["c", "a", "b"]), 4: named[4].to_numpy()}
    mean = dict(zip("cba", X.mean(0)[::-1], strict=True))
    given = from_tensors(tensors, "central_moment", mean=mean)
    assert (given.variables, list(given)) == (("a", "b", "c"), [2, 3, 4])
    assert_close(given.to_moments(), dc.moments(X))


@pytest.mark.parametrize("stored", [False, True])
def test_a_step_that_needs_what_is_absent_is_refused(stored, store):
    central = dc.moments(X, central=True)
    given = from_tensors({d: central[d] for d in (2, 3, 4)}, "central_moment")
    if stored:
        given.to_zarr(store)
        given = dc.open_zarr(store)
    assert given.n_samples is None
    found = given.to_cumulants().standardize().transform([[1, 1, 0]])
    expected = dc.cumulants(X).standardize().transform([[1, 1, 0]])
    assert list(found) == [2, 3, 4]
    np.testing.assert_allclose(found[4].packed(), expected[4].packed())
    with_mean = from_tensors(given, "central_moment", mean=X.mean(0))
    for step, message in [
        (given.to_moments, "pass mean="),
        (lambda: dc.merge(given, given), "pass mean="),
        (given.to_kstats, "pass n_samples="),
        (lambda: dc.merge(with_mean, with_mean).compute(), "pass n_samples="),
        (from_tensors({2: given[2], 4: given[4]}, given.kind).to_moments, "needs order 3"),
        (from_tensors({4: given[4]}, given.kind).whiten, "needs order 2"),
        (from_tensors({2: np.eye(3)}, "moment").standardize, "pass mean="),
    ]:
        with pytest.raises(ValueError, match=message):
            step()


@pytest.mark.parametrize(
    ("tensors", "options", "message"),
    [
        ({}, {}, "at least one order"),
        ([np.eye(2)], {}, "at least one order"),
        ({3: np.eye(2)}, {}, "at 3 has order 2"),
        ({1: [1, 2, 3], 2: np.eye(2)}, {}, "numbers of variables"),
        ({2: [[1, 2], [3, 4]]}, {}, "not symmetric"),
        ({2: np.eye(2)}, {"kind": "tensor"}, "kind must be"),
        ({2: np.eye(2)}, {"mean": [1]}, "must have shape"),
        ({2: np.eye(2)}, {"n_samples": 0}, "n_samples"),
        ({1: [1, 2]}, {"mean": [1, 3]}, "differs from the tensor of order 1"),
        ({1: [1, 2]}, {"kind": "central_moment"}, "must be zero"),
    ],
)
def test_refusals(tensors, options, message):
    with pytest.raises(ValueError, match=message):
        from_tensors(tensors, **options)


def test_different_sets_never_resume_each_other(store):
    from_tensors({2: np.eye(2)}, mean=[0, 1]).to_zarr(store)
    for other in [
        from_tensors({2: np.eye(2)}, mean=[0, 2]),
        from_tensors({2: 2 * np.eye(2)}, mean=[0, 1]),
        from_tensors({2: np.eye(2)}, mean=[0, 1], n_samples=9),
    ]:
        with pytest.raises(ValueError, match="cannot resume"):
            other.to_zarr(store, resume=True)


def test_the_labels_of_pandas_are_matched():
    frame = pd.DataFrame(X, columns=list("abc"))
    given = from_tensors({1: frame.mean()[::-1], 2: frame.cov(ddof=0)})
    assert_close(given.subset(list("abc")), dc.cumulants(frame, 2))
    with pytest.raises(ValueError, match="same labels"):
        from_tensors({2: frame.cov()[::-1]})


def test_tensors_of_another_kind_are_pointed_out():
    with pytest.warns(UserWarning, match="of kind 'moment', but is taken as 'cumulant'"):
        from_tensors(dc.moments(X, 2))
