"""The loops of polyspectra: segments of a signal, and products of their Fourier coefficients."""

from __future__ import annotations

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._layout import Floats, Ints


@compiled(reads(FLOAT), reads(INT), INT, writes(FLOAT))
def add_segments(signal: Floats, starts: Ints, n_trends: int, total: Floats) -> None:
    """Add segments to `total`. If they are to be detrended, subtract each one's first value."""
    for start in starts:
        segment, level = signal[start : start + len(total)], signal[start] if n_trends else 0.0
        for k in range(len(total)):
            total[k] += segment[k] - level


@compiled(
    reads(FLOAT),
    reads(INT),
    reads(FLOAT),
    reads(FLOAT, 2),
    reads(FLOAT),
    writes(FLOAT, 2),
    any_order=True,
)
def taper_segments(
    signal: Floats, starts: Ints, mean: Floats, trends: Floats, taper: Floats, out: Floats
) -> float:
    """Subtract the `mean` segment and the projection on orthonormal `trends`, then taper.

    The segments go to `out`. Return the sum of squares of their original values.
    """
    squares = 0.0
    for number in range(len(starts)):
        segment, row = signal[starts[number] : starts[number] + len(taper)], out[number]
        level = segment[0] if len(trends) else 0.0
        for k in range(len(taper)):
            row[k] = segment[k] - level
            squares += segment[k] * segment[k]
        for k in range(len(taper)):  # apart, so that an offset is gone first
            row[k] -= mean[k]
        for trend in range(len(trends)):
            along = 0.0
            for k in range(len(taper)):
                along += row[k] * trends[trend, k]
            for k in range(len(taper)):
                row[k] -= along * trends[trend, k]
        for k in range(len(taper)):
            row[k] *= taper[k]
    return squares


@compiled(reads(FLOAT, 3), writes(FLOAT, 2), any_order=True)
def add_moments(parts: Floats, sums: Floats) -> None:
    """Add up each frequency's real parts, imaginary parts and squared magnitudes."""
    for f in range(len(parts)):
        real = imaginary = power = 0.0
        for k in range(parts.shape[2]):
            real += parts[f, 0, k]
            imaginary += parts[f, 1, k]
            power += parts[f, 0, k] ** 2 + parts[f, 1, k] ** 2
        sums[0, f] += real
        sums[1, f] += imaginary
        sums[2, f] += power


@compiled(*[reads(FLOAT, 3)] * 3, *[reads(INT)] * 3, writes(FLOAT, 2), any_order=True)
def sum_triples(
    x: Floats, y: Floats, z: Floats, first: Ints, second: Ints, third: Ints, sums: Floats
) -> None:
    """Sum ``x * y * conj(z)`` and ``x * y``, as real and imaginary parts, and ``abs(x * y)**2``.

    The three are taken at the frequencies `first`, `second` and `third`. They come by
    frequency, then by real and imaginary part, then by segment.
    """
    for at in range(len(first)):
        a, b, c = x[first[at]], y[second[at]], z[third[at]]
        # With a sum for each term, none waits for another.
        rr = ii = ir = ri = sum_real = sum_imaginary = real_squares = imaginary_squares = 0.0
        for k in range(x.shape[2]):
            real = a[0, k] * b[0, k] - a[1, k] * b[1, k]
            imaginary = a[0, k] * b[1, k] + a[1, k] * b[0, k]
            rr += real * c[0, k]
            ii += imaginary * c[1, k]
            ir += imaginary * c[0, k]
            ri += real * c[1, k]
            sum_real += real
            sum_imaginary += imaginary
            real_squares += real * real
            imaginary_squares += imaginary * imaginary
        sums[0, at], sums[1, at] = rr + ii, ir - ri
        sums[2, at], sums[3, at] = sum_real, sum_imaginary
        sums[4, at] = real_squares + imaginary_squares
