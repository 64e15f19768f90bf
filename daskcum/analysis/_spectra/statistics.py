"""What each polyspectrum sums over the segments, and its values from the means of that.

`X`, `Y` and `Z` are the Fourier coefficients of a channel's variables at `f1`, `f2` and
``f1 + f2``. Unless raw moments are asked for, the mean over all segments has been subtracted from
them. The means of the jackknife's replicates come along a first axis, and as each has a mean of its
own, the formulas centre them again.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.spectra import sum_triples
from daskcum._layout import Floats, Ints
from daskcum.analysis._spectra.fourier import Fourier

Complex = NDArray[np.complex128]
#: Coefficients whose squared correlation is above this are too alike for a p-value.
_MOST_LEAKAGE = 0.05
#: The lower tail of the trispectrum's score is that of a curve with this share of its skewness.
_LOWER_SKEWNESS = 0.8
#: It stands for sums that are not needed.
_NONE = np.zeros(1)


class Plane(NamedTuple):
    """The pairs of frequencies that are computed, by their numbers."""

    first: Ints
    second: Ints


class Margins(NamedTuple):
    """The means over the segments for each of a channel's variables, by frequency."""

    mean: Sequence[Complex]
    power: Sequence[Floats]


class Inflation(NamedTuple):
    """The factors by which overlap raises the variance of a mean over the segments."""

    of_pairs: float  #: for products of two coefficients
    of_products: float  #: for those of the polyspectrum's order


class Estimates(NamedTuple):
    value: NDArray[Any]
    coherence: Floats


class _Triples(NamedTuple):
    """Sums over the segments."""

    xyz: Complex  #: with `z` conjugated
    xy: Complex
    xy_squared: Floats


def _triples(x: Floats, y: Floats, z: Floats, *frequencies: Ints) -> _Triples:
    sums = np.empty((5, len(frequencies[0])))
    first, second, third = frequencies
    sum_triples(x, y, z, first, second, third, sums)
    return _Triples(sums[0] + 1j * sums[1], sums[2] + 1j * sums[3], sums[4])


def _as_coefficients(real: Floats) -> Floats:
    return np.stack([real, np.zeros_like(real)], axis=1)


def _squares(x: Floats) -> Floats:
    return np.asarray(x[:, 0] ** 2 + x[:, 1] ** 2)


def _ones_like(x: Floats) -> Floats:
    return _as_coefficients(np.ones_like(x[:, 0]))


@dataclass(frozen=True, eq=False)
class Polyspectrum(ABC):
    """Also the power, which is all that this sums for a channel of one variable."""

    name: ClassVar[str]
    coherence_name: ClassVar[str]
    order: ClassVar[int]
    n_variables: ClassVar[int]  #: of a channel
    n_planes: ClassVar[int]  #: the most real numbers that are summed for a pair of frequencies
    dtype: ClassVar[type]

    fourier: Fourier
    side: int  #: the number of frequencies along each axis
    kind: str
    errors: bool

    @cached_property
    def _planes(self) -> dict[bool, Plane]:
        first, second = np.indices((self.side, self.side))
        inside = self.is_inside(first, second)
        halves = {False: inside, True: inside & (first <= second)}
        return {half: Plane(first[chosen], second[chosen]) for half, chosen in halves.items()}

    def plane(self, channel: Sequence[int]) -> Plane:
        """If the first two variables are the same, half of the plane gives the rest."""
        return self._planes[channel[0] == channel[1]]

    def is_inside(self, first: Ints, second: Ints) -> NDArray[np.bool_]:
        return np.ones(first.shape, dtype=bool)

    def frequencies(self, plane: Plane) -> Sequence[Ints]:
        """Give the frequencies at which each of a channel's variables is taken."""
        return plane

    @abstractmethod
    def sums(self, coefficients: Sequence[Floats], plane: Plane) -> Any:
        """Give a named tuple of sums over some segments."""

    @abstractmethod
    def estimates(self, means: Any, margins: Margins, count: Floats) -> Estimates:
        """Give the values, unscaled, from the means over `count` segments."""

    @abstractmethod
    def pvalues(self, means: Any, margins: Margins, count: float, inflation: Inflation) -> Floats:
        """Test each pair of frequencies against stationary Gaussian noise."""

    @abstractmethod
    def are_enough(self, count: int, inflation: Inflation) -> bool:
        """Tell whether the test kept its level in simulations with so few segments."""

    @abstractmethod
    def can_be_tested(self, plane: Plane) -> NDArray[np.bool_]: ...


class _TripleSums(NamedTuple):
    xyz: Complex  #: with `Z` conjugated, as in all of these
    xy: Complex
    xy_squared: Floats
    sizes: Floats  #: what any other norm takes
    xz: Any = _NONE
    yz: Any = _NONE


@dataclass(frozen=True, eq=False)
class Bispectrum(Polyspectrum):
    name, coherence_name, dtype = "bispectrum", "bicoherence", complex
    order, n_variables, n_planes = 3, 3, 12
    norm: str

    def is_inside(self, first: Ints, second: Ints) -> NDArray[np.bool_]:
        return first + second < self.fourier.n_frequencies

    def frequencies(self, plane: Plane) -> Sequence[Ints]:
        return *plane, plane.first + plane.second

    def _sizes(self, coefficients: Sequence[Floats], frequencies: Sequence[Ints]) -> Floats:
        if self.norm == "kim-powers":
            return _NONE
        sizes = [np.sqrt(_squares(each)) for each in coefficients]
        if self.norm == "threenorm":
            cubes = ((each**3).sum(axis=1) for each in sizes)
            return np.array([each[at] for each, at in zip(cubes, frequencies, strict=True)])
        x, y, z = map(_as_coefficients, sizes)
        return _triples(x, y, z, *frequencies).xyz.real

    def sums(self, coefficients: Sequence[Floats], plane: Plane) -> _TripleSums:
        (x, y, z), at = coefficients, self.frequencies(plane)
        sums = _TripleSums(*_triples(x, y, z, *at), self._sizes(coefficients, at))
        if not self.errors or self.kind == "moment":
            return sums
        one = _ones_like(x)
        return sums._replace(xz=_triples(x, one, z, *at).xyz, yz=_triples(one, y, z, *at).xyz)

    def estimates(self, means: _TripleSums, margins: Margins, count: Floats) -> Estimates:
        value = means.xyz
        if self.kind != "moment":
            x, y, z = margins.mean[0], margins.mean[1], margins.mean[2].conj()
            value = value - x * means.yz - y * means.xz - z * means.xy + 2 * x * y * z
        if self.norm == "kim-powers":
            bound = np.sqrt(means.xy_squared * margins.power[2])
        else:
            bound = np.cbrt(means.sizes).prod(axis=-2) if self.norm == "threenorm" else means.sizes
        bicoherence = np.where(count > self._fewest, np.minimum(np.abs(value) / bound, 1), np.nan)
        if self.kind == "kstat":
            value = value * np.where(count > 2, count**2 / ((count - 1) * (count - 2)), np.nan)
        return Estimates(value, bicoherence)

    @property
    def _fewest(self) -> int:
        """With no more segments than these, the bicoherence tells nothing of the signal."""
        return 1 if self.kind == "moment" else 2

    def pvalues(
        self, means: _TripleSums, margins: Margins, count: float, inflation: Inflation
    ) -> Floats:
        """Take the squared correlation of `X Y` with `Z`, which is nearly Kim and Powers'.

        If `Z` is Gaussian and independent of both, that has a beta distribution.
        """
        variance = means.xy_squared - (0 if self.kind == "moment" else np.abs(means.xy) ** 2)
        squared = np.abs(means.xyz) ** 2 / (variance * margins.power[2])
        freedom = (count - self._fewest + 1) / inflation.of_products - 1
        return np.asarray(np.maximum(1 - squared, 0) ** freedom)

    def are_enough(self, count: int, inflation: Inflation) -> bool:
        factor = inflation.of_products
        return count > self._fewest and count / factor >= min(10, 16 * (factor - 1))

    def can_be_tested(self, plane: Plane) -> NDArray[np.bool_]:
        """At the lowest `f1`, the taper leaks `Y` into `Z`."""
        apart = self.fourier.leakage < _MOST_LEAKAGE
        return np.asarray(apart[plane.first] & apart[plane.second])


class _PairSums(NamedTuple):
    xy: Complex
    xy_squared: Floats
    x_conjugate_y: Complex
    x_squared_y: Any
    x_y_squared: Complex


class _CentralMoments(NamedTuple):
    fourth: Floats
    powers: Floats  #: the product of the two
    covariance: Floats  #: its squared size
    pseudo_covariance: Floats  #: that of `X` with the conjugate of `Y`

    @property
    def pairings(self) -> Floats:
        return self.powers + self.covariance + self.pseudo_covariance

    def cumulant(self) -> Floats:
        return self.fourth - self.pairings

    def kstat(self, count: Any) -> Floats:
        numerator = (count + 1) * self.fourth - (count - 1) * self.pairings
        factor = count**2 / np.where(count > 3, (count - 1) * (count - 2) * (count - 3), np.nan)
        return np.asarray(factor * numerator)


def _two_sided(score: Floats, skewness: Floats) -> Floats:
    """Give p-values by the inverse gamma curve, as Anscombe and Glynn's test of kurtosis does."""
    from scipy.special import gammainc, gammaincc

    skewness = np.where(score < 0, _LOWER_SKEWNESS * skewness, skewness)
    shape = 3 + 8 / skewness * (1 / skewness + np.sqrt(0.25 + 1 / skewness**2))
    point = (shape - 1) / np.maximum(1 + score / np.sqrt(shape - 2), 0)
    return np.asarray(2 * np.minimum(gammainc(shape, point), gammaincc(shape, point)))


@dataclass(frozen=True, eq=False)
class Trispectrum(Polyspectrum):
    name, coherence_name, dtype = "trispectrum", "tricoherence", float
    order, n_variables, n_planes = 4, 2, 9

    def sums(self, coefficients: Sequence[Floats], plane: Plane) -> _PairSums:
        (x, y), at = coefficients, (*plane, plane.second)
        # With `Y` for `Z`, the triple product is ``X * abs(Y)**2``.
        x_y_squared, xy, xy_squared = _triples(x, y, y, *at)
        x_conjugate_y = _triples(x, _ones_like(x), y, *at).xyz
        x_squared_y = _triples(x, y, x, *plane, plane.first).xyz if self.errors else _NONE
        return _PairSums(xy, xy_squared, x_conjugate_y, x_squared_y, x_y_squared)

    @staticmethod
    def _centred(means: _PairSums, margins: Margins) -> _CentralMoments:
        (x, y), (x_power, y_power) = margins.mean, margins.power
        x_squared, y_squared = np.abs(x) ** 2, np.abs(y) ** 2
        linear = y.conj() * means.x_squared_y + x.conj() * means.x_y_squared
        mixed = x.conj() * (y.conj() * means.xy + y * means.x_conjugate_y)
        squares = y_squared * x_power + x_squared * y_power - 3 * x_squared * y_squared
        return _CentralMoments(
            means.xy_squared + 2 * (mixed - linear).real + squares,
            (x_power - x_squared) * (y_power - y_squared),
            np.abs(means.x_conjugate_y - x * y.conj()) ** 2,
            np.abs(means.xy - x * y) ** 2,
        )

    def estimates(self, means: _PairSums, margins: Margins, count: Floats) -> Estimates:
        moments = self._centred(means, margins)
        if self.kind == "kstat":
            value, powers = moments.kstat(count), moments.powers * (count / (count - 1)) ** 2
        else:
            value, powers = moments.cumulant(), moments.powers
        return Estimates(value, np.where(count > 2, value / powers, np.nan))

    def pvalues(
        self, means: _PairSums, margins: Margins, count: float, inflation: Inflation
    ) -> Floats:
        """Hold the normalised k-statistic against a curve with its first three moments.

        For `K` segments of Gaussian `X` and `Y` with the squared coherence `c`, its variance tends
        to ``(1 + c)**2 / K``, and its third cumulant to ``4 (1 + c) (1 + 8 c + c**2) / K**2``.
        What is added to `K` for few segments was fitted to simulations, from 8 to 100 of them.
        """
        moments, size = self._centred(means, margins), count / inflation.of_products
        c, unrelated = moments.covariance / moments.powers, count / inflation.of_pairs
        excess = moments.fourth - (unrelated - 1) / (unrelated + 1) * moments.pairings
        score = excess / moments.powers / (1 + c) * np.sqrt(size + 7 + 2 * c + 56 / size)
        skewness = 4 * (1 + 8 * c + c**2) / (1 + c) ** 2 / np.sqrt(size + 15 + 400 / size)
        return _two_sided(score, skewness)

    def are_enough(self, count: int, inflation: Inflation) -> bool:
        return count / inflation.of_products >= 8 * inflation.of_products

    def can_be_tested(self, plane: Plane) -> NDArray[np.bool_]:
        """Near zero and the Nyquist limit, the taper leaks `X` into its own conjugate."""
        apart = self.fourier.leakage < _MOST_LEAKAGE
        return np.asarray(
            apart[2 * plane.first % len(apart)] & apart[2 * plane.second % len(apart)]
        )
