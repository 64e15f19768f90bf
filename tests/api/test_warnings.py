import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import daskcum as dc

X = np.random.default_rng(0).normal(size=(40, 2))
DAYS = pd.date_range("2020", periods=40)

CAUSES = {
    dc.RoundingWarning: lambda: dc.cumulants(X[:, :1] + 1e-7 * X).transform([[1, -1]]),
    dc.MissingCodeWarning: lambda: dc.cumulants([1.0, 2, 3, -9999, -9999]),
    dc.LeftOutWarning: lambda: dc.cumulants({"x": [1, 2], "name": ["a", "b"]}),
    dc.TimeOrderWarning: lambda: dc.cumulants(pd.DataFrame(X, DAYS[::-1]), window=5),
    dc.WindowWarning: lambda: list(dc.rolling(X, window=50, step=1)),
    dc.DependenceWarning: lambda: dc.cumulants(np.sort(X, axis=0), errors=True),
    dc.WeightWarning: lambda: dc.cumulants([1, 2], weights=[500.5, 300], errors=True),
    dc.DroppedErrorsWarning: lambda: dc.cumulants(X, batches=False).standardize(),
    dc.KindWarning: lambda: dc.TensorSet.from_tensors({4: dc.moment(X, 4)}),
    dc.LabelWarning: lambda: dc.moment(pd.DataFrame(X, columns=[1, 0]), 2).contract(
        pd.Series([1, 2])
    ),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_one_cause_is_silenced_alone(cause):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", cause)
        for call in CAUSES.values():
            call()
    assert {each.category for each in seen} == set(CAUSES) - {cause}
    assert issubclass(cause, UserWarning)


def test_a_worker_sends_the_cause_to_the_client(client):
    lazy = dc.cumulants(da.from_array(np.array([1.0, 2, 3, -9999, -9999]), 2))
    with pytest.warns(dc.MissingCodeWarning):
        lazy.compute()
