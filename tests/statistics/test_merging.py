import dask.array as da
import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from tests.oracles import Exact, assert_close, skewed

FRAME = pd.DataFrame(skewed(30, 3), columns=list("abc"))


@pytest.mark.parametrize("kind", ["cumulant", "moment", "central_moment"])
@pytest.mark.parametrize(
    "offsets", [(0, 0, 0), (1e9, 1e9, 1e9), (0, 1e6, -1e9), (1e9, 1e9 + 50, 1e9)]
)
@pytest.mark.parametrize("weighted", [False, True])
def test_exact_for_unequal_parts_far_apart(kind, offsets, weighted):
    parts = [skewed(t, 2, t) + offset for t, offset in zip((1, 4, 17), offsets, strict=True)]
    weights = [
        np.random.default_rng(0).random(len(x)) * len(x) if weighted else None for x in parts
    ]
    estimator = dc.cumulants if kind == "cumulant" else dc.moments
    options = {"central": True} if kind == "central_moment" else {}
    results = [estimator(x, 8, weights=w, **options) for x, w in zip(parts, weights, strict=True)]
    exact = Exact(np.vstack(parts), np.concatenate(weights) if weighted else None)
    exact.check(dc.merge(*results), 1e-9)
    exact.check(dc.merge(results[2], dc.merge(*results[:2])), 1e-9)


def test_kstats():
    parts = [skewed(t, 2, t) + offset for t, offset in [(6, 1e9), (40, 1e9 + 30)]]
    assert_close(dc.merge(*(dc.kstats(x, 6) for x in parts)), dc.kstats(np.vstack(parts), 6))


def test_stored_lazy_and_computed_parts_matched_by_name(anywhere, tmp_path, store):
    dc.cumulants(FRAME[:9] + 1e9, block_size=2).to_zarr(tmp_path / "old.zarr")
    (FRAME[9:20][list("cab")] + 1e9).to_parquet(tmp_path / "new.parquet")
    parts = [dc.open_zarr(tmp_path / "old.zarr"), dc.cumulants(tmp_path / "new.parquet")]
    dc.merge(*parts, dc.cumulants(FRAME[20:] + 1e9, block_size=1)).to_zarr(store)
    merged = dc.open_zarr(store)
    Exact(FRAME.to_numpy() + 1e9).check(merged)
    assert (merged.n_samples, merged.variables) == (30, ("a", "b", "c"))


def test_many_parts_constants_and_missing_values():
    x = FRAME.assign(b=0.1).to_numpy().copy()
    x[3, 2] = np.nan
    merged = dc.merge(*(dc.cumulants(row[None], nan_policy="propagate") for row in x))
    assert_close(merged, dc.cumulants(x, nan_policy="propagate"))
    assert not merged.subset([1])[4].packed().any()


def test_one_entry_reads_only_its_blocks(tasks_run):
    parts = [dc.cumulants(da.from_array(skewed(9, 6, k)), block_size=2) for k in range(2)]
    with tasks_run() as keys:
        dc.merge(*parts)[4][0, 0, 1, 1]
    assert all(set(key[1:]) == {0} for key in keys if key[0].startswith("central_moment"))


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (dc.moments(FRAME), "kind"),
        (dc.cumulants(FRAME, 3), "order"),
        (dc.cumulants(FRAME[["a", "b"]]), "variables 'c'"),
        (dc.cumulant(FRAME, 4), "TensorSet"),
        (dc.cumulants(FRAME, errors=True).stderr, "not moments"),
    ],
    ids=range(5),
)
def test_mismatches(other, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        dc.merge(dc.cumulants(FRAME), other)
