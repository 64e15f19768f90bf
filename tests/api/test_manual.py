"""The manual's index has every public name, and its links within the repository lead somewhere."""

import importlib
import re
from collections.abc import Mapping

import pytest
from dask.base import DaskMethodsMixin

import daskcum as dc
from tests.processes import ROOT

MODULES = ["", ".analysis", ".combinatorics", ".plot", ".reference", ".sklearn"]


def test_every_public_name_has_a_page():
    modules = [importlib.import_module(f"daskcum{name}") for name in MODULES]
    names = {f"{each.__name__}.{name}" for each in modules for name in each.__all__}
    inherited = {*dir(Mapping), *dir(DaskMethodsMixin)} - {"compute"}
    for cls in (dc.TensorSet, dc.SymmetricTensor, dc.TensorStack):
        names |= {f"daskcum.{cls.__name__}.{name}" for name in set(dir(cls)) - inherited}
    index = (ROOT / "docs" / "reference" / "api.md").read_text()
    assert {name for name in names if "._" not in name} <= set(re.findall(r"~(\S+)", index))


@pytest.mark.parametrize("page", ["README.md", "deploy/README.md"])
def test_the_links_of_the_readmes_lead_to_files(page):
    links = re.findall(r"\]\((?!https:)([^)#]+)", (ROOT / page).read_text())
    assert [link for link in links if not (ROOT / page).parent.joinpath(link).exists()] == []
