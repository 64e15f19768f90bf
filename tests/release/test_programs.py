"""A program written against a release keeps working."""

import pytest

import daskcum as dc
from tests.release.releases import FIRST, RELEASES, assert_same, run
from tests.release.surface import breaks, surface


@pytest.mark.parametrize("version", RELEASES)
def test_the_released_surface_is_all_there(version):
    assert breaks(RELEASES[version].recorded("surface"), surface()) == []


@pytest.mark.parametrize(
    ("open_zarr", "faults"),
    [
        (lambda store, *, storage_options=None: None, 0),
        (lambda store, *, new=1, storage_options=None: None, 0),
        (lambda store, *, storage_options=None, new: None, 1),
        (lambda store, *, storage_options=(): None, 1),
        (lambda store: None, 1),
        (lambda new, store, *, storage_options=None: None, 2),
        (lambda path, *, storage_options=None: None, 2),
    ],
    ids=["same", "new", "required", "default", "gone", "moved", "renamed"],
)
def test_the_guard_lets_in_only_what_breaks_nothing(monkeypatch, open_zarr, faults):
    monkeypatch.setattr(dc, "open_zarr", open_zarr)
    assert len(breaks(FIRST.recorded("surface"), surface())) == faults


def test_the_guard_misses_no_member_and_no_choice(monkeypatch):
    monkeypatch.delattr(dc.TensorSet, "n_omitted")
    monkeypatch.setattr("daskcum._cli.parser.NAN_POLICIES", ("raise", "omit"))
    gone = [fault.partition(":")[0] for fault in breaks(FIRST.recorded("surface"), surface())]
    flags = [f"$ daskcum {command}(--nan-policy propagate)" for command in ("compute", "plan")]
    assert gone == ["daskcum.TensorSet.n_omitted", *flags]


@pytest.mark.parametrize(
    ("release", "part"),
    [
        pytest.param(release, part, id=f"{version}-{part.__name__}")
        for version, release in RELEASES.items()
        for part in release.program.PARTS
    ],
)
def test_a_program_gets_the_values_of_the_release(release, part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_same(run(part), release.recorded("program")[part.__name__])
