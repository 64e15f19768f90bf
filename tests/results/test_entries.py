import itertools

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from tests.oracles import dense_moment, indices, skewed

X = skewed(30, 5)
NAMES = ("a", "b", "c", "d", "é")
DENSE = dense_moment(X, 3)
close = np.testing.assert_allclose


@pytest.fixture(params=["computed", "lazy", "stored"])
def result(request, tmp_path):
    frame = pd.DataFrame(X, columns=NAMES)
    if request.param == "lazy":
        frame.to_parquet(tmp_path / "x.parquet")
        return dc.moments(tmp_path / "x.parquet", 3, block_size=2)
    found = dc.moments(frame, 3, block_size=2)
    if request.param == "stored":
        found.to_zarr(tmp_path / "x.zarr")
        return dc.open_zarr(tmp_path / "x.zarr")
    return found


def test_a_set_is_a_read_only_mapping(result):
    assert (list(result), len(result), 3 in result, 4 in result) == ([1, 2, 3], 3, True, False)
    assert (result.kind, result.n_samples, result.variables) == ("moment", 30, NAMES)
    assert result.stderr is None
    with pytest.raises(KeyError, match=r"\[1, 2, 3\]"):
        result[4]
    with pytest.raises(TypeError):
        result[4] = result[3]


def test_indexing_is_numpys(result):
    tensor, every = result[3], slice(None)
    for key in itertools.permutations((0, -1, 2)):
        assert type(tensor[key]) is float
        close(tensor[key], DENSE[key])
    keys = [
        1,
        (0, every, every),
        (..., 3),
        (slice(4, 0, -2), 1, slice(1, 4)),
        (slice(0, 0), 1),
        ...,
    ]
    for key in keys:
        assert tensor[key].shape == DENSE[key].shape
        close(tensor[key], DENSE[key])
    close(tensor.sel("e\N{COMBINING ACUTE ACCENT}", "a", "c"), DENSE[4, 0, 2])
    close(tensor.sel("b", every), DENSE[1])


@pytest.mark.parametrize("key", [(0, 0, 5), (0, 0, -6), (0, 0, 0, 0), (0.0, 0, 0), "a", ([0, 1],)])
def test_bad_indices(key):
    with pytest.raises((IndexError, TypeError), match=r"ind(ex|ices)"):
        dc.moment(X, 3)[key]


def test_a_wrong_name_lists_the_right_ones(result):
    with pytest.raises(ValueError, match=r"'z'.*'a', 'b'"):
        result[2].sel("z", "a")


def test_views(result):
    tensor = result[3]
    assert (tensor.order, tensor.shape, tensor.block_size) == (3, (5, 5, 5), 2)
    close(tensor.packed(), [DENSE[index] for index in indices(5, 3)])
    close(tensor.diagonal(), (X**3).mean(axis=0))
    close(tensor.unfold(), DENSE.reshape(5, 25))
    close(tensor.block((2, 0, 1)), DENSE[4:, :2, 2:4])
    (blocks,) = dask.compute(tensor.to_delayed())
    assert list(blocks) == indices(3, 3)
    for index, block in blocks.items():
        close(block, DENSE[tuple(slice(2 * j, 2 * j + 2) for j in index)])


def test_conversions(result):
    tensor = result[3]
    for dense in (tensor.to_numpy(), np.asarray(tensor), tensor.to_dask(), tensor.to_xarray()):
        close(dense, DENSE)
    assert isinstance(tensor.to_dask(), da.Array)
    close(result.to_xarray()["moment_3"].sel(i1="d", i2="a", i3="b"), DENSE[3, 0, 1])
    table = tensor.to_pandas()
    assert table.iloc[6, :3].tolist() == ["a", "b", "c"]
    close(table["value"], tensor.packed())


def test_what_is_handed_out_cannot_change_a_result():
    tensor = dc.moment(X, 3)
    for array in (tensor.packed(), tensor.to_numpy(), tensor.block((0, 0, 0)), tensor[0]):
        array[...] = 0
    close(tensor, DENSE)


def test_constructors():
    tensor = dc.SymmetricTensor.from_dense(DENSE, block_size=2)
    close(tensor, DENSE)
    assert dc.SymmetricTensor.from_packed(tensor.packed(), 5, 3) == tensor
    crooked = DENSE.copy()
    crooked[2, 0, 1] += 1e-6
    with pytest.raises(ValueError, match=r"not symmetric: entry \[2, 0, 1\]"):
        dc.SymmetricTensor.from_dense(crooked)
    with pytest.raises(ValueError, match="sides"):
        dc.SymmetricTensor.from_dense(np.ones((2, 3)))
    with pytest.raises(ValueError, match="35 unique"):
        dc.SymmetricTensor.from_packed([1, 2], 5, 3)
