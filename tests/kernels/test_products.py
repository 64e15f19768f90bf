from itertools import combinations

import numpy as np
import pytest

import daskcum as dc
from daskcum._kernels.monomials import SLAB
from daskcum._kernels.products import combine, splits
from daskcum._layout import Layout


@pytest.mark.parametrize("seed", range(25))
def test_a_pointed_product_is_its_sum_over_subsets(seed):
    rng = np.random.default_rng(seed)
    n, order = int(rng.integers(1, 7)), int(rng.integers(2, 8))
    layout, own = Layout(n, order, int(rng.integers(1, n + 1))), int(rng.integers(1, order))
    index = tuple(sorted(rng.integers(layout.side, size=order).tolist()))
    batch, values = [(), (3,)][seed % 2], {}

    def entry(name, variables):
        return values.setdefault((name, *variables), rng.integers(-9, 10, batch).astype(float))

    def block(name, at):
        return np.array([entry(name, each) for each in layout.entries(at).tolist()]).T

    found = splits(index, own)
    operands = [x for s in found for x in (2.0, block("a", s.first), block("b", s.second))]
    expected = [
        sum(
            entry("a", [s[k] for k in (*chosen, -1)])
            * entry("b", [s[k] for k in range(order - 1) if k not in chosen])
            for chosen in combinations(range(order - 1), own - 1)
        )
        for s in layout.entries(index).tolist()
    ]
    product = combine(layout.factors(index), [s.times for s in found], *operands)
    np.testing.assert_array_equal(product.T, 2 * np.array(expected))


@pytest.mark.parametrize(
    ("n", "order", "size", "m"),
    [(SLAB + 9, 2, 300, 13), (SLAB + 9, 2, 100, 1), (27, 3, 27, 31), (11, 4, 5, 7), (3, 7, 1, 4)],
)
def test_a_change_of_variables_fills_its_tiles_exactly(n, order, size, m):
    rng = np.random.default_rng(n)
    x, matrix = (rng.integers(-2, 3, (rows, n)).astype(float) for rows in (4, m))
    matrix[1:, -1] = 0
    packed = dc.moment(x, order, dim=0).packed()
    tensor = dc.SymmetricTensor.from_packed(packed, n, order, block_size=size)
    expected = dc.moment(x @ matrix.T, order, dim=0).packed()
    np.testing.assert_array_equal(tensor.transform(matrix).packed(), expected)

    x[0, -1], matrix[0, -1] = np.nan, 1
    y = np.column_stack([x @ matrix[0], x[:, :-1] @ matrix[1:, :-1].T])
    options = {"dim": 0, "nan_policy": "propagate"}
    found = dc.moment(x, order, block_size=size, **options).transform(matrix)
    np.testing.assert_allclose(found.packed(), dc.moment(y, order, **options).packed(), atol=1e-6)
