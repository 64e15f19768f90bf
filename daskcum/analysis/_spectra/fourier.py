"""From the segments of a signal to their Fourier coefficients, as in Welch's method."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from daskcum._kernels.piece import float_array
from daskcum._kernels.spectra import taper_segments
from daskcum._layout import Floats, Ints
from daskcum._planning.limits import whole_number

_DEGREES = {"constant": 0, "linear": 1}


def _taper_values(taper: Any, length: int) -> Floats:
    if isinstance(taper, str) or (isinstance(taper, tuple) and isinstance(taper[0], str)):
        from scipy.signal import get_window  # slow to import

        try:
            return np.asarray(get_window(taper, length), dtype=float)
        except ValueError as error:
            raise ValueError(f"taper={taper!r} is no window of scipy.signal: {error}") from None
    values = float_array(taper, "the taper")
    if values.shape != (length,):
        raise ValueError(
            f"taper must be a name, or nperseg={length} values; but has shape {values.shape}"
        )
    if not np.isfinite(values).all() or values.sum() <= 0 or (values**3).sum() <= 0:
        raise ValueError("the taper must be finite, and mostly positive")
    return values


def _trends(detrend: Any, length: int) -> Floats:
    """Give orthonormal polynomials, as rows."""
    if detrend is None or detrend is False:
        return np.empty((0, length))
    degree = _DEGREES.get(detrend) if isinstance(detrend, str) else detrend
    if detrend is True or not isinstance(degree, Integral):
        raise ValueError(
            f"detrend must be 'constant', 'linear', a degree or False, not {detrend!r}"
        )
    degree = whole_number(degree, "detrend", 0, min(10, length - 2))
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), degree)
    return np.ascontiguousarray(np.linalg.qr(powers)[0].T, dtype=float)


@dataclass(frozen=True, eq=False)
class Fourier:
    taper: Floats
    trends: Floats
    step: int  #: from the start of one segment to the next
    nfft: int

    @classmethod
    def of(cls, nperseg: Any, noverlap: Any, nfft: Any, taper: Any, detrend: Any) -> Fourier:
        length = whole_number(nperseg, "nperseg", 4)
        overlap = (
            length // 2 if noverlap is None else whole_number(noverlap, "noverlap", 0, length - 1)
        )
        nfft = length if nfft is None else whole_number(nfft, "nfft", length)
        return cls(_taper_values(taper, length), _trends(detrend, length), length - overlap, nfft)

    @property
    def length(self) -> int:
        return len(self.taper)

    @property
    def n_frequencies(self) -> int:
        return self.nfft // 2 + 1

    def coefficients(self, signal: Floats, starts: Ints, mean: Floats) -> tuple[Floats, float]:
        """Transform some segments less a `mean` one, and also sum the squares of their values.

        The coefficients come by frequency, then by real and imaginary part, then by segment.
        """
        from scipy.fft import rfft

        tapered = np.empty((len(starts), self.length))
        squares = taper_segments(signal, starts, mean, self.trends, self.taper, tapered)
        parts = np.ascontiguousarray(rfft(tapered, self.nfft).view(float).T)
        return parts.reshape(-1, 2, len(starts)), squares

    @cached_property
    def overlap_correlations(self) -> Floats:
        """The correlation of a coefficient of noise with that one step later, two, and so on."""
        taper, shifts = self.taper, range(self.step, self.length, self.step)
        return np.abs([taper[shift:] @ taper[:-shift] for shift in shifts]) / (taper @ taper)

    @cached_property
    def leakage(self) -> Floats:
        """The squared correlation of two coefficients of noise, by how far apart they are."""
        squares = self.taper**2
        return np.asarray(np.abs(np.fft.fft(squares, self.nfft) / squares.sum()) ** 2)

    def divisor(self, order: int, scaling: str | None, fs: float) -> float:
        """Give what a product of so many coefficients is divided by."""
        if scaling == "density":
            return float(fs ** (order - 1) * (self.taper**order).sum())
        return float(self.taper.sum() ** order) if scaling == "spectrum" else 1.0

    def one_sided(self, power: Floats) -> Floats:
        """Add the power at the negative frequencies to that at the positive ones."""
        has_twin = 2 * np.arange(self.n_frequencies) % self.nfft > 0
        return power * (1 + has_twin)
