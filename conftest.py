"""Give the examples in docstrings and in the manual their imports and a scratch folder."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import daskcum as dc

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(dc=dc, np=np)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    yield
    plt.close("all")
