import itertools
import pickle
import shutil
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
from dask.graph_manipulation import bind, clone
from dask.utils import key_split
from distributed import SchedulerPlugin

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import assert_close, skewed

X = skewed(60, 5)
EXPECTED = dc.cumulants(X)


def lazy(**options):
    return dc.cumulants(da.from_array(X, (20, 5)), block_size=2, **options)


def named(keys, prefix):
    return [key for key in keys if key[0].startswith(prefix)]


@pytest.fixture
def too_large_to_hold(monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)


def test_building_and_describing_compute_nothing(no_computing):
    with no_computing():
        result = lazy(errors=True)
        derived = [result.standardize(), result.whiten(), dc.merge(result, result), result[4] * 2]
        result[4].to_delayed(), result[4].to_dask(), result.to_xarray()
        for each in [result, *derived]:
            assert dask.is_dask_collection(each)
            assert "lazy" in repr(each)
            assert "lazy" in each._repr_html_()
            assert len(each.__dask_graph__())
        assert (result.n_samples, result[4].shape, result[4].nbytes) == (60, (5,) * 4, 8 * 70)


def test_each_block_has_a_partial_sum_for_each_chunk():
    partials = named(lazy().__dask_graph__(), "partial_central_moment_4")
    blocks = itertools.combinations_with_replacement(range(3), 4)
    assert sorted(key[1:] for key in partials) == [(*j, k) for j in blocks for k in range(3)]


def test_one_entry_computes_only_the_blocks_behind_it(tasks_run):
    with tasks_run() as keys:
        assert lazy()[4][4, 0, 1, 0] == pytest.approx(EXPECTED[4][0, 0, 1, 4])
    assert {key[1:] for key in named(keys, "central_moment_")} == {(0, 0, 0, 2), (0, 0), (0, 2)}


@pytest.mark.parametrize("order", [4, 5, 8])
def test_one_cumulant_skips_the_moment_below_it(order):
    graph = dc.cumulant(da.from_array(X), order, block_size=4).__dask_graph__()
    orders = {int(key[0].split("-")[0].split("_")[-1]) for key in named(graph, "partial_")}
    assert orders == {*range(2, order - 1), order}


def test_tasks_have_names_for_the_dashboard():
    names = set(map(key_split, lazy().__dask_graph__()))
    assert {"load", "partial_central_moment_4", "reduce_central_moment_4", "cumulant_4"} <= names


def test_the_ways_to_compute_a_collection(anywhere):
    result = lazy()
    computed = result.compute()
    assert_close(computed, EXPECTED)
    assert computed.compute() == computed
    assert dask.compute(result, result[3]) == (computed, computed[3])
    assert dask.compute(computed)[0] == computed
    assert result.compute(scheduler="sync") == computed
    assert result.persist() == computed
    assert result.persist().standardize() == computed.standardize()
    assert dask.optimize(result)[0].compute() == computed
    assert clone(result).compute() == computed
    assert bind(result, da.ones(3)).compute() == computed
    assert pickle.loads(pickle.dumps(result)) == computed
    assert dask.delayed(lambda t: t[0, 1])(result[2]).compute() == computed[2][0, 1]


def test_a_client_gives_the_bits_of_local_threads(client):
    with dask.config.set(scheduler="threads"):
        local = lazy().compute()
    assert client.compute(lazy()).result() == local
    assert client.persist(lazy()[4]).compute() == local[4]
    assert client.submit(lambda: lazy().compute()).result() == local


def test_a_large_array_in_memory_goes_to_a_cluster_quietly(client):
    x = skewed(600_000, 3)
    with dask.config.set(scheduler="threads"):
        local = dc.cumulants(x)
    assert dc.cumulants(x) == local


def test_tokens():
    assert dask.base.tokenize(lazy()) == dask.base.tokenize(lazy())
    others = [lazy(), lazy(errors=True), lazy()[2], lazy().standardize(), lazy().subset([0])]
    assert len(set(map(dask.base.tokenize, others))) == len(others)


@pytest.mark.skipif(not shutil.which("dot"), reason="no Graphviz: .ci/run installs it")
def test_the_graph_can_be_drawn():
    assert "partial" in lazy()[2].visualize(filename=None, format="svg").data


def counted(log):
    def chunk(k):
        log.append(k)
        return X[20 * k : 20 * k + 20].copy()

    return da.concatenate(
        [da.from_delayed(dask.delayed(chunk)(k), (20, 5), float) for k in range(3)]
    )


def test_small_data_is_read_once_even_beside_another_result():
    log = []
    x = counted(log)
    result, total = dask.compute(dc.cumulants(x), x.sum())
    assert_close(result, EXPECTED)
    assert total == pytest.approx(X.sum())
    assert sorted(log) == [0, 1, 2]


def test_large_data_is_read_twice(too_large_to_hold):
    log = []
    assert_close(dc.cumulants(counted(log), errors=True), EXPECTED)
    assert sorted(log[:3]) == sorted(log[3:]) == [0, 1, 2]


@pytest.mark.filterwarnings("ignore::daskcum.DependenceWarning")  # each chunk has its own mixing
@pytest.mark.parametrize("errors", [False, True])
def test_large_data_is_not_held(too_large_to_hold, errors):
    alive, most = weakref.WeakValueDictionary(), []

    def chunk(block_id=None):
        alive[len(most)] = values = skewed(70_000, 4, block_id[0])
        most.append(len(alive))
        return values

    x = da.map_blocks(chunk, chunks=((70_000,) * 40, (4,)), meta=np.empty((0, 0)))
    with dask.config.set(scheduler="sync"):
        dc.cumulants(x, errors=errors).compute()
    assert len(most) == (80 if errors else 40)
    assert max(most) <= 6


def test_waves_give_the_same_bits(anywhere, too_large_to_hold, monkeypatch):
    whole = lazy(errors=True).compute()
    monkeypatch.setattr(tuning, "kept_tensor_bytes", 200)
    with dask.config.set({"daskcum.wave-size": 30_000}):
        waved = lazy(errors=True).compute()
    assert (waved, waved.stderr) == (whole, whole.stderr)
    assert dask.compute(lazy(errors=True))[0] == whole


def test_data_that_changes_between_passes_is_refused(too_large_to_hold):
    x = da.ones((40, 2), chunks=(20, 2)).map_blocks(
        lambda b: np.random.default_rng().random(b.shape)
    )
    with pytest.raises(ValueError, match="changed between"):
        dc.cumulants(x, errors=True).compute()


def test_a_cluster_never_answers_for_a_file_that_was_rewritten(client, tmp_path):
    np.save(tmp_path / "x.npy", X)
    first = dc.cumulants(tmp_path / "x.npy").persist()
    assert_close(first, EXPECTED)
    np.save(tmp_path / "x.npy", 2 * X)
    assert_close(dc.cumulants(tmp_path / "x.npy"), dc.cumulants(2 * X))


def test_tiny_chunks_are_joined_and_a_huge_one_is_split():
    def pieces(t, rows):
        graph = dc.cumulant(da.zeros((t, 30), chunks=(rows, 30)), 4).__dask_graph__()
        return len(named(graph, "partial_central_moment_4"))

    assert pieces(5000, 1) < 10
    assert 8 <= pieces(10**6, 10**6) <= 100


def test_the_graph_grows_linearly():
    def tasks(chunks):
        x = da.zeros((chunks * 500_000, 10), chunks=(500_000, 10))
        size = len(dc.cumulants(x).__dask_graph__())
        assert dc.plan(x).n_tasks == pytest.approx(size, rel=0.25)
        return size

    assert tasks(1000) == pytest.approx(10 * tasks(100), rel=0.05)


def test_a_huge_result_is_a_collection():
    assert dask.is_dask_collection(dc.cumulants(da.ones((10**6, 10**5))))


def test_computing_what_is_persisted_is_silent(client):
    result = dc.cumulants(da.random.default_rng(0).random((4000, 3), chunks=(1000, 3)))
    earlier, persisted = set(client.get_scheduler_logs()), result.persist()
    assert result.compute() == persisted.compute()
    assert not [
        line for _, line in set(client.get_scheduler_logs()) - earlier if "run_spec" in line
    ]


def test_annotations_round_a_lazy_call_are_kept(client):
    with dask.annotate(retries=3):
        result = dc.cumulants(da.arange(4.0, chunks=2))
    assert all(
        layer.annotations == {"retries": 3} for layer in result.__dask_graph__().layers.values()
    )

    class Retries(SchedulerPlugin):
        def update_graph(self, scheduler, *, annotations, **_):
            scheduler.retried = getattr(scheduler, "retried", []) + list(
                annotations.get("retries", ())
            )

    client.register_plugin(Retries(), name="retries")
    assert result.compute()[2][0, 0] == 1.25
    client.unregister_scheduler_plugin("retries")
    retried = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.retried)
    assert {"scan", "cumulant_4"} <= {key[0].partition("-")[0] for key in retried}
