"""The releases, what each gave, and comparing today's values with it."""

import json
import warnings
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tests.processes import ROOT
from tests.release import program_0_1, program_0_2, stores_0_1, stores_0_2

RECORDS = ROOT / "tests" / "data"


class Release(NamedTuple):
    version: str
    commit: str
    program: ModuleType  #: has `PARTS`
    stores: ModuleType  #: has `RESULTS`, `write` and `held`

    @property
    def folder(self):
        return RECORDS / f"release-{self.version}"

    def recorded(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())


FIRST = Release("0.1.0", "c9d5ca4", program_0_1, stores_0_1)
SECOND = Release("0.2.0", "ee20ec7", program_0_2, stores_0_2)
RELEASES = {release.version: release for release in (FIRST, SECOND)}


def run(part):
    """Run one part of a program. A later release may add a warning, which stops no program."""
    with warnings.catch_warnings(action="ignore"):
        return part()


def plain(value):
    """Give a value as JSON holds it, with the types and the labels of labelled ones."""
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = [[axis.name, list(axis)] for axis in value.axes]
        return plain({type(value).__name__: value.to_numpy().T, "labels": labels})
    if isinstance(value, xr.DataArray):
        labels = {name: value[name].to_numpy() for name in value.dims}
        return plain({"DataArray": value.to_numpy(), "labels": labels})
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "M":
            return plain(np.datetime_as_string(value, "s"))
        return plain(value.tolist())
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def assert_same(found, expected, where=""):
    """Compare nested values. Floats may differ by the rounding of sums in another order."""
    found = plain(found)
    assert type(found) is type(expected), where
    if isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key, value in expected.items():
            assert_same(found[key], value, f"{where}/{key}")
    elif isinstance(expected, list) and not all(type(each) is float for each in expected):
        assert len(found) == len(expected), where
        for k, value in enumerate(expected):
            assert_same(found[k], value, f"{where}/{k}")
    elif isinstance(expected, list | float):
        scale = np.abs(np.nan_to_num(expected)).max(initial=0)
        np.testing.assert_allclose(found, expected, 1e-9, 1e-13 * scale, err_msg=where, strict=True)
    else:
        assert found == expected, where


def form_of(store):
    """Give a store's keys, the metadata of its arrays, and its header.

    The subgroup of batches, which releases before 0.3 pass over, is left out.
    """
    files = {str(path.relative_to(store)): path for path in store.rglob("*") if path.is_file()}
    files = {key: path for key, path in files.items() if not key.startswith("batches/")}
    arrays = {key: json.loads(files[key].read_text()) for key in files if "/zarr.json" in key}
    header = json.loads(files["zarr.json"].read_text())["attributes"]["daskcum"]
    return set(files), arrays, header
