"""Polyspectra: the cumulants of Fourier coefficients, over the segments of a signal."""
