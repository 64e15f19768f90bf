import os
import shutil
import subprocess
import sys

import llvmlite.binding
import numpy as np
import pytest

from daskcum._kernels.moments import moment_sums
from daskcum._kernels.tiles import SLAB
from daskcum._layout import Layout
from tests.processes import ROOT

CHECK = """
import numpy as np, daskcum as dc
from daskcum._kernels.tiles import LANES
x = np.random.default_rng(0).exponential(size=(777, 9))
expected = np.einsum("ti,tj,tk,tl->ijkl", x, x, x, x) / len(x)
np.testing.assert_allclose(dc.moment(x, 4).to_numpy(), expected, rtol=1e-12)
turned = dc.moment(x, 2, lazy=True).transform(x[:7])
np.testing.assert_allclose(turned.to_numpy(), x[:7] @ x.T @ x @ x[:7].T / len(x), rtol=1e-12)
print(LANES, dc.__file__)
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
def test_sums_match_a_product_for_each_entry(n, order, size, t, weighted):
    rng = np.random.default_rng(n)
    x, centre = rng.normal(size=(t, n)), rng.normal(size=(2, n))
    weights = rng.random(t) if weighted else None
    layout, z = Layout(n, order, size), (x - centre[0] - centre[1]).T
    for index in layout.indices():
        found = moment_sums(x, weights, centre, layout.variables(index), layout.factors(index))
        products = np.ones((len(found), t)) * (weights if weighted else 1)
        for mode in layout.entries(index).T:
            products *= z[mode]
        assert (np.abs(found - products.sum(axis=1)) <= 1e-13 * np.abs(products).sum(axis=1)).all()


def test_random_blocks_fill_their_tiles_exactly():
    rng = np.random.default_rng(0)
    for _ in range(150):
        order = int(rng.integers(1, 7))
        n = int(rng.integers(1, [500, 500, 70, 32, 18, 13][order - 1]))
        layout = Layout(n, order, int(rng.integers(1, n + 1)))
        index = tuple(sorted(rng.integers(layout.side, size=order).tolist()))
        x = rng.integers(-3, 4, size=(11, n)).astype(float)
        variables, factors = layout.variables(index), layout.factors(index)
        found = moment_sums(x, None, np.zeros((2, n)), variables, factors)
        np.testing.assert_array_equal(found, x[:, layout.entries(index)].prod(axis=2).sum(axis=0))


def run_check(cwd=None, **variables):
    env = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    return subprocess.check_output([sys.executable, "-c", CHECK], env=env, cwd=cwd, text=True)


def test_a_processor_without_wide_vectors_and_the_cache(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": tmp_path}
    run_check(**plain)
    second = run_check(**plain, NUMBA_DEBUG_CACHE=1)
    assert "data loaded" in second
    assert "data saved" not in second


def test_a_processor_with_narrower_vectors(tmp_path):
    if not llvmlite.binding.get_host_cpu_features().get("avx2"):
        pytest.skip("no AVX2")
    features = "+sse2,+avx,+avx2"
    found = run_check(
        NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=features, NUMBA_CACHE_DIR=tmp_path
    )
    assert found.split()[0] == "4"


def test_an_install_with_nowhere_to_cache(tmp_path):
    # Files in the place of the cache folders stop even root from writing there.
    shutil.copytree(ROOT / "daskcum", tmp_path / "daskcum", ignore=lambda *_: ["__pycache__"])
    blocked = tmp_path / "daskcum" / "_kernels" / "__pycache__"
    blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    assert str(tmp_path) in run_check(tmp_path, **homes)
