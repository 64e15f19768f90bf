"""Move sample moments `M` toward a target `T`, as far as lowers their expected squared error.

The intensity is ``(V - C) / |T - M|**2``, where `V` is the sum of the variances of `M`'s entries,
and `C` that of their covariances with `T`'s. Both come from the influence of each centred row `z`,
which on `M` of order `d` is ``z**d - M - d * z K``, symmetrised, with `K` one order less. So, with
`S` the covariance and `t` rows::

    t V = mean(|z|**(2 d) - 2 d |z|**2 K(z, ..., z)) - |M|**2 + d tr(S) |K|**2 + d (d - 1) <S, K K'>
    t C = mean(<z**d - d * z K, dT>)
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.polynomial import Term, polynomial
from daskcum._algebra.reductions import norm
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.reduce import Accumulator, Reduce
from daskcum._engine.session import Session
from daskcum._kernels.piece import Piece
from daskcum._layout import Floats
from daskcum._samples.passes import FirstPassRecipe, pieces_after
from daskcum._samples.summary import Summary
from daskcum._tensors.bundle import Bundle
from daskcum.analysis._portfolios.targets import Influences, Target

#: The values of a piece that are worked on at once, so that they stay in the cache.
_SLAB = 2**15
#: A target this near the sample's tensor, as a share of its norm, is that tensor.
_SAME = 1e-12


@dataclass(frozen=True)
class _InfluenceSums(Accumulator):
    """The means in ``t (V - C)``, for each order, in units that keep high powers in range."""

    label = "influence"
    mean: Floats
    units: Floats
    target: Target
    lower: dict[int, Floats]  #: `K`, for each order that is wanted

    def partial(self, piece: Piece, number: int, *known: Any) -> Floats:
        (values, left), n = piece.centred(self.mean), len(self.target.loadings)
        along = {d: lower @ self.target.loadings for d, lower in self.lower.items()}
        step, sums = max(256, _SLAB // n), np.zeros(len(self.lower))
        for start in range(0, len(values), step):
            centred = (values[start : start + step] - left[0] - left[1]) / self.units
            z, factor = centred[:, :n], centred[:, n:].sum(axis=1)
            influences, squares = Influences(self.target, z, factor), np.einsum("tn,tn->t", z, z)
            for k, (d, lower) in enumerate(self.lower.items()):
                inner = 0.0 if d == 2 else _on_rows(lower, z)
                own = squares * (squares ** (d - 1) - 2 * d * inner)
                sums[k] += (own - influences.products(d, lower, along[d])).sum()
        return sums


def _on_rows(tensor: Floats, z: Floats) -> Any:
    if tensor.ndim == 2:
        return np.einsum("tn,tn->t", z @ tensor, z)
    return sum(column * _on_rows(part, z) for column, part in zip(z.T, tensor, strict=True))


def intensities(
    first: FirstPassRecipe,
    summary: Summary,
    deviation: Sequence[float],
    target: Target,
    dense: Mapping[int, Floats],
    pairs: Mapping[int, tuple[TensorRecipe, TensorRecipe]],
) -> dict[int, float]:
    """Estimate the intensity of each order of `pairs`, which has its `M` and `T`.

    `dense` has order two, and each `K`. `deviation` has that of any factor.
    """
    assert summary.mean is not None
    assert summary.n_samples
    unit, t = math.sqrt(target.own[2].max()) or 1.0, summary.n_samples
    n, second = len(target.loadings), dense[2] / unit**2
    lower = {d: dense[d - 1] / unit ** (d - 1) if d > 2 else np.zeros(n) for d in pairs}
    units = np.array([*[unit] * n, *deviation])
    influences = _InfluenceSums(summary.mean, units, target.over(unit), lower)
    pieces = pieces_after(first, Node(first))
    sums = Session().value(Node(Reduce(influences, pieces)), "daskcum: shrinking")

    found = {}
    for total, (d, (sample, structured)) in zip(sums, pairs.items(), strict=True):
        size = norm(sample, 2) / unit**d
        distance = norm(Entrywise("gap", np.subtract, structured, sample), 2) / unit**d
        unfolded = lower[d].reshape(n, -1)
        gram = unfolded @ unfolded.T
        rest = d * np.trace(second) * np.trace(gram) + d * (d - 1) * np.vdot(second, gram) - size**2
        best = (total / t + rest) / t / distance**2 if distance > _SAME * size else 0.0
        found[d] = float(np.clip(best, 0, 1))
    return found


def shrunk(
    sample: Bundle,
    name: str,
    targets: Mapping[int, TensorRecipe],
    shares: Mapping[int, float],
) -> Bundle:
    values = dict(sample.values)
    for d, share in shares.items():
        terms = [Term(1 - share, values[d]), Term(share, targets[d])]
        values[d] = polynomial("shrunk", [term for term in terms if term.scale])
    return sample.derive("shrink", "shrink", name, *shares.values(), values=values)
