"""The totals of one piece of the samples: the first pass, before it is combined."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskcum._kernels.piece import Piece
from daskcum._kernels.scan import Checksum, ColumnTotals, exact_sum, scan
from daskcum._layout import Floats
from daskcum._samples.codes import Suspects, suspects

#: Says where a variable's first missing value is from; or with True, its infinite one.
Locator: TypeAlias = Callable[[int, bool], str]


_ONE = np.ones(1)
_MODERATE = 1e100


class PieceTotals(NamedTuple):
    n_samples: int
    n_omitted: int
    columns: ColumnTotals
    weights: ColumnTotals  #: of one column; all ones if there are no weights
    whole_weights: bool
    lowest_weight: float
    missing: Any  #: as in the piece
    codes: Mapping[int, Suspects]  #: by column
    #: If it is pairwise, the totals leave missing values out; these are the weights of the rest.
    present: Floats | None = None

    @property
    def checksums(self) -> tuple[Checksum, Checksum]:
        return self.columns.checksum, self.weights.checksum


def total_piece(
    piece: Piece,
    variables: Sequence[str],
    nan_policy: str,
    look_for_codes: bool = False,
    places: Sequence[Locator | None] = (),
) -> PieceTotals:
    values, weights = piece.values, piece.weights
    if values.shape[1] != len(variables):
        raise ValueError(
            f"a chunk has {values.shape[1]} columns, not the declared {len(variables)}"
        )
    if nan_policy == "pairwise":
        found, missing = (
            total_piece(piece, variables, "propagate", look_for_codes, places),
            np.isnan(values),
        )
        filled = total_piece(
            piece._replace(values=np.where(missing, 0, values)), variables, "raise"
        )
        columns = found.columns._replace(total=filled.columns.total)
        return found._replace(columns=columns, present=scan(1.0 - missing, weights).total)
    with np.errstate(all="ignore"):
        nearest = np.ascontiguousarray(values.real) if values.dtype.kind == "c" else values
        columns = _scanned(piece, nearest)
        if nearest is not values and len(values):
            fine = _scanned(piece, np.where(np.isnan(nearest), nearest, values.imag))
            total = exact_sum(np.vstack([columns.total, fine.total]))
            checksum = columns.checksum.then(fine.checksum)
            columns = ColumnTotals(total, np.fmin.reduce(values), np.fmax.reduce(values), checksum)
    unexplained = ~np.isfinite(columns.total[0])
    if nan_policy == "propagate":  # moderate values can give no such sum but by being missing
        unexplained &= (columns.low.real < -_MODERATE) | (columns.high.real > _MODERATE)
    for column in unexplained.nonzero()[0].tolist():
        where = partial(_place, places, column)
        _explain(values[:, column], variables[column], nan_policy == "propagate", where)
    codes = suspects(nearest, columns.low.real, columns.high.real) if look_for_codes else {}
    rest = (piece.lowest_weight, piece.missing, codes)

    if weights is None:
        unit = ColumnTotals(np.array([[len(values)], [0.0]]), _ONE, _ONE, Checksum())
        return PieceTotals(len(values), piece.n_omitted, columns, unit, True, *rest)
    whole = bool((weights == np.rint(weights)).all())
    totals = scan(weights[:, None])
    return PieceTotals(len(values), piece.n_omitted, columns, totals, whole, *rest)


def _scanned(piece: Piece, values: Floats) -> ColumnTotals:
    """Total the columns of `values`. For a stack, the checksum follows their memory order."""
    by_column = piece.placing is not None and not values.flags.c_contiguous
    return scan(values, piece.weights, by_column)


def _place(places: Sequence[Locator | None], variable: int, infinite: bool) -> str:
    return next(filter(None, (locate(variable, infinite) for locate in places if locate)), "")


def _explain(column: Floats, name: str, allow_nan: bool, where: Callable[[bool], str]) -> None:
    """Raise an error that says why a column's sum is not finite, unless it is an allowed NaN."""
    if np.isinf(column).any():
        raise ValueError(
            f"variable {name!r} has an infinite value{where(True)}; remove it, or make it NaN with "
            "na_values=['inf', '-inf']"
        )
    if not np.isnan(column).any():
        raise ValueError(f"the sum of variable {name!r} overflows float64; rescale it")
    if not allow_nan:
        raise ValueError(
            f"variable {name!r} has missing values (NaN){where(False)}; pass "
            "nan_policy='omit' to drop incomplete rows, nan_policy='pairwise' to give each entry "
            "its own rows, or nan_policy='propagate' to spoil only that variable's entries"
        )
