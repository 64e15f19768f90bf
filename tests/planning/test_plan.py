import math

import dask.array as da

import daskcum as dc


def test_a_plan_counts_without_computing(no_computing):
    with no_computing():
        plan = dc.plan(da.ones((1000, 7), chunks=(300, 7)), 5, block_size=3)
    unique = [math.comb(7 + d - 1, d) for d in range(1, 6)]
    assert plan.n_blocks == 3 + 6 + 10 + 15 + 21
    assert (plan.result_bytes, plan.operations) == (8 * sum(unique), 2000 * sum(unique[1:]))


def test_a_tensor_larger_than_memory_is_planned_in_waves():
    x = da.ones((10**7, 300), chunks=(10**4, 300))
    small, large = (dc.plan(x, workers=workers, memory="2GB") for workers in (2, 200))
    assert small.result_bytes > 2e9
    assert small.n_passes > large.n_passes >= 2
    assert small.seconds > large.seconds


def test_a_plan_takes_the_cluster_at_hand(client):
    assert "2 workers of 1 thread" in repr(dc.plan(da.ones((9, 2))))


def test_a_plan_says_what_the_job_would_refuse():
    text = repr(dc.plan(da.ones((50, 100_000)), dim=0))
    assert "transposed" in text
    assert "too large to make whole" in text
