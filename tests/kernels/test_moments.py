import os
import platform
import re
import shutil
import subprocess
import sys

import llvmlite.binding
import numpy as np
import pytest

from daskcum._kernels import moments
from daskcum._kernels.moments import moment_sums
from daskcum._kernels.monomials import SLAB
from daskcum._layout import Layout, entries
from tests.processes import ROOT

CHECK = """
import numpy as np, daskcum as dc
from daskcum._kernels.vectors import LANES
close = np.testing.assert_allclose
x = np.random.default_rng(0).exponential(size=(777, 19))
expected = np.einsum("ti,tj,tk,tl->ijkl", x, x, x, x) / len(x)
close(dc.moment(x, 4).to_numpy(), expected, rtol=1e-12)
close(dc.moment(x[:, :2], 4).to_numpy(), expected[:2, :2, :2, :2], rtol=1e-12)
turned = dc.moment(x, 2, lazy=True).transform(x[:7])
close(turned.to_numpy(), x[:7] @ x.T @ x @ x[:7].T / len(x), rtol=1e-12)
print(LANES, dc.__file__)
"""
MORE = """
close(dc.moment(x, 4, precision="single").to_numpy(), expected, rtol=1e-5)
close(dc.moment(x[:, :2], 4, precision="single").to_numpy(), expected[:2, :2, :2, :2], rtol=1e-5)
close(dc.moment(x, 3).transform(x[:11]).packed(), dc.moment(x @ x[:11].T, 3).packed(), rtol=1e-12)
"""
WIDE = """
from daskcum._kernels import moments, panels
x = np.random.default_rng(0).exponential(size=(2100, 36))
pairs = np.einsum("ti,tj->tij", x - x.mean(0), x - x.mean(0)).reshape(len(x), -1)
for panels.HAS_IDLE_ADDERS in (False, True):
    for precision, error in (("double", 1e-13), ("single", 1e-5)):
        found = dc.moment(x, 4, central=True, precision=precision).to_numpy().reshape(36**2, -1)
        close(found, pairs.T @ pairs / len(x), error, error)
assert moments._accumulator.cache_info().currsize == 6
"""
ASSEMBLY = """
import numba
from daskcum._kernels import jit, members, moments, projection
def show(function, signature, any_order):
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    print(numba.njit([signature], **options)(function).inspect_asm(signature))
    return lambda *arguments: None
jit._compile = show
projection._multiply()
members._summer("dots")()
for kind in ("dots", "panels", "pairs"):
    moments._accumulator(kind, False)()
    moments._accumulator(kind, True)()
"""


@pytest.mark.parametrize(
    ("n", "order", "size", "t"),
    [
        (1, 12, 1, 5),
        (3, 9, 2, SLAB + 1),
        (7, 5, 3, 1),
        (31, 4, 31, 2 * SLAB + 3),
        (30, 4, 11, SLAB),
        (45, 3, 45, 1030),
        (450, 2, 450, SLAB + 3),
        (450, 2, 230, 7),
        (9, 1, 4, 600),
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("single", "error"), [(False, 1e-13), (True, 2e-6)])
def test_sums_match_a_product_for_each_entry(n, order, size, t, weighted, single, error):
    rng = np.random.default_rng(n)
    x, centre = rng.normal(size=(t, n)), rng.normal(size=(2, n))
    weights = rng.random(t) if weighted else None
    layout, z = Layout(n, order, size), (x - centre[0] - centre[1]).T
    for index in layout.indices():
        block = layout.variables(index), layout.factors(index)
        found = moment_sums(x, weights, centre, *block, single=single)
        products = np.ones((len(found), t)) * (weights if weighted else 1)
        for mode in layout.entries(index).T:
            products *= z[mode]
        assert (np.abs(found - products.sum(axis=1)) <= error * np.abs(products).sum(axis=1)).all()


@pytest.mark.parametrize("searched_rows", [0, 100])
def test_random_blocks_fill_their_tiles_exactly(monkeypatch, searched_rows):
    monkeypatch.setattr(moments, "_SEARCHED_ROWS", searched_rows)
    rng = np.random.default_rng(0)
    for _ in range(150):
        order = int(rng.integers(1, 7))
        n = int(rng.integers(1, [500, 500, 70, 32, 18, 13][order - 1]))
        layout = Layout(n, order, int(rng.integers(1, n + 1)))
        index = tuple(sorted(rng.integers(layout.side, size=order).tolist()))
        x = rng.integers(-3, 4, size=(11, n)).astype(float)
        variables, factors = layout.variables(index), layout.factors(index)
        edges, single = np.array([0, 3, 3, 11]), bool(rng.integers(2))
        found = moment_sums(x, None, np.zeros((2, n)), variables, factors, False, single, edges)
        products = x[:, layout.entries(index)].prod(axis=2)
        np.testing.assert_array_equal(
            found, [run.sum(axis=0) for run in np.split(products, [3, 3])]
        )


@pytest.mark.parametrize(("n", "order"), [(1, 3), (1, 12), (2, 9), (3, 4), (5, 5), (8, 4)])
@pytest.mark.parametrize("weighted", [False, True])
def test_tall_data_gets_no_more_tiles_and_the_same_sums(n, order, weighted):
    factors, rng = ((n + 1, order),), np.random.default_rng(n)
    plain, found = (moments.tiling_of(factors, weighted, True, search=s) for s in (False, True))
    assert found.n_sums <= plain.n_sums - (n > 2)
    x, weights = rng.integers(-2, 3, (50, n)).astype(float), rng.integers(1, 4, 50).astype(float)
    times = moments._SEARCHED_ROWS // 50
    own = np.tile(weights, times) if weighted else None
    variables = np.append(0, np.arange(n))
    sums = moment_sums(np.tile(x, (times, 1)), own, np.zeros((2, n)), variables, factors, True)
    products = np.column_stack([np.ones(50), x])[:, entries(factors)].prod(axis=2)
    expected = times * (weights if weighted else np.ones(50)) @ products
    np.testing.assert_array_equal(sums[1:], expected[1:])


def run_check(cwd=None, program=CHECK, **variables):
    env = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    return subprocess.check_output([sys.executable, "-c", program], env=env, cwd=cwd, text=True)


@pytest.mark.slow
def test_a_processor_without_wide_vectors_and_the_cache(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": tmp_path}
    run_check(**plain)
    second = run_check(**plain, NUMBA_DEBUG_CACHE=1)
    assert "data loaded" in second
    assert "data saved" not in second


@pytest.mark.slow
@pytest.mark.parametrize(("lanes", "features"), [(4, ""), (8, ",+avx512f,-avx512f")])
def test_the_tiles_of_avx2_and_of_avx512(tmp_path, lanes, features):
    """Without AVX-512, LLVM runs each of its vectors as two of AVX2."""
    host = llvmlite.binding.get_host_cpu_features()
    if not (host.get("avx2") and host.get("fma")):
        pytest.skip("no AVX2")
    features = ",+avx512f" if lanes == 8 and host.get("avx512f") else features
    processor = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": f"+avx,+avx2,+fma{features}"}
    found = run_check(None, CHECK + MORE + WIDE, **processor, NUMBA_CACHE_DIR=tmp_path)
    assert found.split()[0] == str(lanes)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="compiles for x86")
@pytest.mark.parametrize(
    ("name", "features", "register"),
    [
        ("haswell", "+avx,+avx2,+fma", "ymm"),
        ("znver3", "+avx,+avx2,+fma", "ymm"),
        ("skylake-avx512", "+avx,+avx512f", "zmm"),
        ("znver5", "+avx,+avx512f", "zmm"),
    ],
)
def test_a_tile_stays_in_the_widest_registers(name, features, register):
    code = run_check(None, ASSEMBLY, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features)
    loops = re.findall(r"^(\.LBB\w+):\n((?:\t.*\n)*?)\tj\w+\t\1$", code, re.M)
    loops = [body for _, body in loops if "vfmadd" in body]
    assert len(loops) >= 8
    for body in loops:
        assert all(register in line for line in body.splitlines() if "vfmadd" in line)
        assert not re.search(r"vmov\w+\t%\w+, .*\(", body)  # no sum is stored


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache(tmp_path):
    # Files in the place of the cache folders stop even root from writing there.
    shutil.copytree(ROOT / "daskcum", tmp_path / "daskcum", ignore=lambda *_: ["__pycache__"])
    blocked = tmp_path / "daskcum" / "_kernels" / "__pycache__"
    blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    assert str(tmp_path) in run_check(tmp_path, **homes)
