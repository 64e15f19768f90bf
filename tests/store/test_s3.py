"""Object storage, on moto's server."""

import json
import logging
import uuid

import fsspec
import pandas as pd
import pytest
import zarr
from moto.server import ThreadedMotoServer

import daskcum as dc
from tests.oracles import assert_close, skewed

pytestmark = pytest.mark.slow

X = skewed(30, 3)
FRAME = pd.DataFrame(X, columns=list("abc"))
KEY, SECRET = "dummy-key-4711", "dummy-secret-0815"


@pytest.fixture(scope="module")
def options():
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        yield {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}
    server.stop()


@pytest.fixture
def s3(options):
    return fsspec.filesystem("s3", use_listings_cache=False, **options)


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := f"s3://b{uuid.uuid4().hex}")
    return name


@pytest.mark.parametrize("name", ["x.csv", "*.parquet", "x.zarr"])
def test_from_s3_to_s3(options, s3, bucket, name, anywhere, caplog):
    s3.pipe(f"{bucket}/x.csv", FRAME.to_csv(index=False).encode())
    s3.pipe({f"{bucket}/{k}.parquet": FRAME[k : k + 15].to_parquet() for k in (0, 15)})
    zarr.create_array(f"{bucket}/x.zarr", data=X, storage_options=options)
    caplog.set_level(logging.INFO)
    result = dc.cumulants(f"{bucket}/{name}", storage_options=options)
    result.to_zarr(f"{bucket}/out.zarr", storage_options=options)
    opened = dc.open_zarr(f"{bucket}/out.zarr", storage_options=options)
    assert_close(opened, dc.cumulants(X))
    graphs = repr([dict(each.__dask_graph__()) for each in (result, opened)])
    stored = repr(s3.cat(f"{bucket}/out.zarr", recursive=True, on_error="omit"))
    assert "n_samples" in stored
    for text in (stored, caplog.text, graphs, repr(opened)):
        assert KEY not in text
        assert SECRET not in text


def test_overwrite_and_resume(options, s3, bucket):
    place, given = f"{bucket}/out.zarr", {"storage_options": options}
    old, new = dc.moments(X), dc.cumulants(X, block_size=2)
    old.to_zarr(place, **given)
    with pytest.raises(FileExistsError):
        new.to_zarr(place, **given)
    new.to_zarr(place, overwrite=True, **given)
    assert not s3.exists(f"{place}/moment_4")
    s3.rm(f"{place}/cumulant_4/c/0/0/1/1")
    with pytest.raises(ValueError, match="cumulant_4/c/0/0/1/1 is missing"):
        dc.open_zarr(place, **given).compute()
    new.to_zarr(place, resume=True, **given)
    assert dc.open_zarr(place, **given) == new

    s3.pipe(f"{bucket}/papers/thesis.txt", b"keep")
    with pytest.raises(FileExistsError, match="never overwritten"):
        new.to_zarr(f"{bucket}/papers", overwrite=True, **given)


def test_the_command_keeps_credentials_out_of_its_messages(options, s3, bucket, cli):
    s3.pipe(f"{bucket}/x.csv", FRAME.to_csv(index=False).encode())
    given = ["--storage-options", json.dumps(options)]
    assert cli("compute", f"{bucket}/x.csv", "-o", f"{bucket}/out.zarr", *given)[0] == 0
    assert "complete" in cli("info", f"{bucket}/out.zarr", *given)[1]
    for source, output in [
        (f"{bucket}/none.csv", f"{bucket}/a.zarr"),
        (f"{bucket}/x.csv", "s3://no-such-bucket/a.zarr"),
        (f"{bucket}/x.csv", f"s3://{KEY}:{SECRET}@no-such-bucket/a.zarr"),
    ]:
        status, _, message = cli("compute", source, "-o", output, *given)
        assert status == 1
        assert "error" in message
        assert KEY not in message
        assert SECRET not in message


def test_the_output_is_the_input_under_another_spelling(options, bucket):
    given, result = {"storage_options": options}, dc.cumulants(X)
    result.to_zarr(f"{bucket}/out.zarr", **given)
    derived = dc.open_zarr(f"{bucket}/out.zarr", **given).standardize()
    samples = dc.cumulants(f"{bucket}/out.zarr/cumulant_2", dim="i1", **given)
    store = zarr.storage.FsspecStore.from_url(f"{bucket}/out.zarr", options)
    for output in (f"{bucket}/out.zarr/".replace("s3:", "s3a:"), store):
        for each in (derived, samples):
            with pytest.raises(ValueError, match="is the input"):
                each.to_zarr(output, overwrite=True, **given)
    assert dc.open_zarr(f"{bucket}/out.zarr", **given) == result


def test_markers_of_folders(options, s3, bucket):
    given = {"storage_options": options}
    for key in ("in/", "in/sub/", "out.zarr/"):
        s3.call_s3("put_object", Bucket=bucket[5:], Key=key, Body=b"")
    s3.pipe(f"{bucket}/in/sub/x.csv", FRAME.to_csv(index=False).encode())
    for source, overwrite in [("in", False), ("in/", True)]:
        dc.cumulants(f"{bucket}/{source}", **given).to_zarr(
            f"{bucket}/out.zarr", overwrite=overwrite, **given
        )
        assert_close(dc.open_zarr(f"{bucket}/out.zarr", **given), dc.cumulants(X))


def test_a_store_that_another_tool_has_deleted(options, s3, bucket):
    given = {"storage_options": options}
    for place in (
        f"{bucket}/a.zarr",
        zarr.storage.FsspecStore.from_url(f"{bucket}/a.zarr", options),
    ):
        dc.cumulants(X).to_zarr(place, **given)
        with pytest.raises(FileExistsError):
            dc.cumulants(X).to_zarr(place, **given)
        s3.rm(f"{bucket}/a.zarr", recursive=True)
        dc.moments(X).to_zarr(place, **given)
        assert dc.open_zarr(place, **given).kind == "moment"
        s3.rm(f"{bucket}/a.zarr", recursive=True)
