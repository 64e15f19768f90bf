"""The Gram matrix of the fourth cumulant of wide data, from the products of pairs of rows.

With ``K[i, j] = y[i] @ y[j]`` for the centred rows `y`, the Gram matrix of the fourth moment is
``sum(K[i, j] ** 3 * outer(y[i], y[j])) / t**2``. That takes ``t**2 * n`` operations, where the
tensor takes ``t * n**4 / 24``, and leaving out a row takes only its own pairs.
"""

from __future__ import annotations

import contextlib

import numpy as np
from numpy.typing import NDArray

from daskcum._engine.progress import Progress
from daskcum._layout import Floats
from daskcum._planning.limits import fits_memory

#: The rows along each side of a tile of `K`.
_TILE = 768
#: Sums that subtraction has brought below this share of their first size are taken again.
_WORN = 1e-4
#: The rounds that a detector is taken to make.
_ROUNDS = 5


def is_quicker(n_rows: int, n: int) -> bool:
    """Tell whether the pairs cost less than a tensor in each round, and the rows fit in memory."""
    return 3 * n_rows * n < _ROUNDS * n**4 / 24 and fits_memory(64 * n_rows * n)


class RowPairs:
    """Sums over all pairs of kept rows, centred on their mean at the last full recomputation."""

    def __init__(self, rows: Floats, kept: NDArray[np.bool_]) -> None:
        self._all_rows = rows
        self._refresh(kept)

    def _refresh(self, kept: NDArray[np.bool_]) -> None:
        self._kept, rows = kept, self._all_rows[kept]
        #: Each row `z` is a 1, and then the values.
        self._z = np.column_stack([np.ones(len(rows)), rows - rows.mean(axis=0)])
        #: For each row, ``sum(K[i, j] ** 2 * z[j])``.
        self._squares = np.zeros(self._z.shape)
        #: ``sum(K[i, j] ** 3 * outer(z[i], z[j]))``
        self._cubes = np.zeros((self._z.shape[1],) * 2)
        self._add_pairs(len(rows), 1)
        self._first_size = np.trace(self._cubes)

    def _add_pairs(self, count: int, sign: int) -> None:
        """Add or subtract the terms of each pair that includes one of the first `count` rows."""
        z, edges = self._z, [*range(0, count, _TILE), *range(count, len(self._z), _TILE)]
        tiles = list(map(slice, edges, [*edges[1:], len(z)]))
        with contextlib.closing(Progress("daskcum: pairs of rows")) as progress:
            for at, first in enumerate(tile for tile in tiles if tile.start < count):
                cubed = np.zeros(z[first].shape)
                for second in tiles[at:]:
                    products = z[first, 1:] @ z[second, 1:].T
                    powers = np.square(products)
                    if second != first:
                        self._squares[second] += sign * (powers.T @ z[first])
                    if sign > 0:  # else these rows are about to go
                        self._squares[first] += powers @ z[second]
                    powers *= products
                    cubed += powers @ z[second] / (2 if second == first else 1)
                half = z[first].T @ cubed
                self._cubes += sign * (half + half.T)
                progress.show(1 - ((len(z) - first.stop) / len(z)) ** 2)

    def _keep(self, kept: NDArray[np.bool_]) -> None:
        """Drop the rows that are no longer `kept`, and subtract their pairs from the sums."""
        stay = kept[self._kept]
        count = int((~stay).sum())
        order = np.argsort(stay, kind="stable")
        self._z, self._squares = self._z[order], self._squares[order]
        self._add_pairs(count, -1)
        self._kept, self._z, self._squares = kept, self._z[count:], self._squares[count:]
        if not np.trace(self._cubes) > _WORN * self._first_size:
            self._refresh(kept)

    def _of_moment(self, mean: Floats, y: Floats) -> Floats:
        """Give the Gram matrix of the fourth moment about the new `mean`.

        Recentring turns `K` into ``K - a[i] - a[j]``, whose cube is expanded here.
        """
        x, centring = self._z[:, 1:], np.vstack([-mean, np.eye(len(mean))])
        a = (x @ mean - mean @ mean / 2)[:, None]
        by_power = [y, a * y, a**2 * y]
        with_x = [each.T @ x for each in by_power]
        sums = [each.sum(axis=0) for each in by_power]  # the first is zero
        half = (
            centring.T @ self._cubes @ centring / 2
            - 3 * by_power[1].T @ self._squares @ centring
            + 3 * (with_x[2] @ with_x[0].T + with_x[1] @ with_x[1].T)
            - 3 * np.outer(sums[2], sums[1])
        )
        return np.asarray((half + half.T) / len(y) ** 2)

    def gram(self, kept: NDArray[np.bool_]) -> Floats:
        """Give ``gram(C_4)`` of the `kept` rows, which must be a subset of those of the last call.

        The cumulant is the moment less three pairings of the covariance.
        """
        self._keep(kept)
        mean = self._z[:, 1:].mean(axis=0)
        y = self._z[:, 1:] - mean
        covariance = y.T @ y / len(y)
        square = covariance @ covariance
        lengths = np.einsum("ti,ti->t", y @ covariance, y)
        mixed = 3 * (y.T * lengths) @ y @ covariance / len(y)
        of_pairings = 3 * np.trace(square) * square + 6 * square @ square
        return np.asarray(self._of_moment(mean, y) - mixed - mixed.T + of_pairings)
