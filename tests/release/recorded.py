"""What release 0.1.0 gave, and comparing today's values with it."""

import json

import numpy as np

from tests.release.record import RECORDS, plain

VERSION, COMMIT = "0.1.0", "c9d5ca4"
FOLDER = RECORDS / f"release-{VERSION}"


def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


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
