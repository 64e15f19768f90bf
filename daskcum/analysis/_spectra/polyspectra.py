"""The bispectrum and the trispectrum of signals, as labelled arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import NDArray

from daskcum._api.options import (
    DataOptions,
    batches_asked,
    check_names,
    check_nan_policy,
    spelled_out,
)
from daskcum._inputs.loading import load_segments
from daskcum._inputs.options import Reading
from daskcum._layout import Index, Ints
from daskcum._names import check_distinct, find_variables, listing
from daskcum._planning.limits import check_memory
from daskcum._samples.grouping import Stacking
from daskcum._samples.samples import Samples
from daskcum._samples.segments import Segments
from daskcum._warnings import OutlierWarning, WindowWarning, warn
from daskcum.analysis._spectra import passes
from daskcum.analysis._spectra.accumulators import Group, LaneResult, Products
from daskcum.analysis._spectra.fourier import Fourier
from daskcum.analysis._spectra.statistics import Bispectrum, Inflation, Polyspectrum, Trispectrum

if TYPE_CHECKING:
    import xarray as xr

_NORMS = ("kim-powers", "threenorm", "hagihira")
#: A batch has so many segments that overlap with its neighbours adds at most this to a variance.
_NEGLECTED = 0.1


class SpectrumOptions(DataOptions, total=False):
    by: Any
    keep: Any
    nan_policy: str
    errors: bool
    batches: int | None


def _one_of(value: Any, name: str, choices: Sequence[Any]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def _positive(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def _channels(given: Any, variables: Sequence[str], size: int) -> dict[str, Index]:
    """Give the variables of each channel, by its label."""
    if given is None:
        return {name: (k,) * size for k, name in enumerate(variables)}
    listed = [] if isinstance(given, str) or not np.iterable(given) else list(given)
    if len(listed) == size and not any(
        isinstance(each, list | tuple | np.ndarray) for each in listed
    ):
        listed = [listed]
    if not listed or any(isinstance(each, str) or np.shape(each)[:1] != (size,) for each in listed):
        raise ValueError(
            f"channels must list {'triples' if size == 3 else 'pairs'} of variables, not "
            f"{given!r:.80}. To take some variables each with itself, pass columns="
        )
    chosen = [tuple(find_variables([name], variables)[0] for name in each) for each in listed]
    labels = [",".join(variables[k] for k in channel) for channel in chosen]
    check_distinct(labels, "the channels", "list each once")
    return dict(zip(labels, chosen, strict=True))


def _groups(segments: Segments, statistic: Polyspectrum, n_batches: int) -> dict[int, Group]:
    correlations = statistic.fourier.overlap_correlations
    # Errors rest on the first power of the correlation too, where a strong line meets noise.
    fewest = np.maximum(1, np.ceil((segments.inflation(correlations) - 1) / _NEGLECTED))
    batches = np.clip(segments.per_group // fewest, 1, n_batches).astype(int)
    factors = (segments.inflation(correlations**power).tolist() for power in (2, statistic.order))
    inflations = map(Inflation, *factors)
    return dict(enumerate(map(Group, segments.per_group.tolist(), batches.tolist(), inflations)))


def _empty_dataset(
    samples: Samples,
    stacking: Stacking,
    labels: Sequence[str],
    statistic: Polyspectrum,
    frequencies: xr.Variable,
) -> xr.Dataset:
    """Give all the arrays, as they are for a lane that has no segments."""
    import xarray as xr

    shape, variables = (*stacking.groups, *samples.data.shape[1:-1]), samples.variables
    side, coherence = statistic.side, statistic.coherence_name
    planes = {statistic.name: statistic.dtype, coherence: float, "pvalue": float}
    planes |= dict.fromkeys(["stderr", f"{coherence}_stderr"] if statistic.errors else [], float)
    own = {
        "channels": np.array(labels, dtype=object),
        "f1": ("f1", frequencies.data[:side], frequencies.attrs),
        "f2": ("f2", frequencies.data[:side], frequencies.attrs),
        "variable": np.array(variables, dtype=object),
        "frequency": frequencies,
    }
    if taken := {*own, *planes, "n_segments", "power"} & {*stacking.dims, *stacking.coords.coords}:
        raise ValueError(f"the result needs the name {taken.pop()!r}; rename it in the data")
    lanes, dims = (*shape, len(labels)), (*stacking.dims, "channels")
    remedy = "choose a smaller nperseg or fmax, or fewer channels or members"
    check_memory(8 * (len(planes) + 1) * math.prod(lanes) * side**2, "the result", remedy)
    arrays: dict[str, Any] = {
        name: ((*dims, "f1", "f2"), np.full((*lanes, side, side), _missing(dtype)))
        for name, dtype in planes.items()
    }
    arrays["n_segments"] = dims, np.zeros(lanes, dtype=np.int64)
    power = np.full((*shape, len(variables), frequencies.size), np.nan)
    arrays["power"] = (*stacking.dims, "variable", "frequency"), power
    return xr.Dataset(arrays, stacking.coords.assign_coords(own).coords)


def _missing(dtype: type) -> complex:
    return complex(np.nan, np.nan) if dtype is complex else np.nan


def _put_planes(
    arrays: Mapping[str, NDArray[Any]], lane: Index, main: Products, found: LaneResult
) -> None:
    assert main.statistic is not None
    channel = main.channels[lane[-1]]
    first, second = main.statistic.plane(channel)
    arrays["n_segments"][lane] = found.n_segments
    for name, values in found.planes.items():
        arrays[name][lane][first, second] = values
        if channel[0] == channel[1]:
            arrays[name][lane][second, first] = values


def _warn_if_few(counts: Ints, groups: Mapping[int, Group], statistic: Polyspectrum) -> None:
    """Point out p-values that are missing for want of segments. `counts` are by group first."""
    for number, group in groups.items():
        fewest = int(counts[number].min(where=counts[number] > 0, initial=group.n_segments))
        if fewest and not statistic.are_enough(fewest, group.inflation):
            where = " in some channels or members" * (counts.size > 1)
            warn(
                WindowWarning,
                f"there are no p-values{where}, as {fewest} segments are too few, or overlap too "
                "much; choose a smaller nperseg or noverlap",
            )
            return
    if not counts.any():
        raise ValueError(
            "no segments are left, as each has a missing value; choose a smaller nperseg, or "
            "fewer columns="
        )


def _scale(result: xr.Dataset, statistic: Polyspectrum, scaling: str | None, fs: float) -> None:
    fourier = statistic.fourier
    for name in {statistic.name, "stderr"}.intersection(map(str, result.data_vars)):
        result[name].data /= fourier.divisor(statistic.order, scaling, fs)
    if scaling:
        result["power"].data = fourier.one_sided(result["power"].data) / fourier.divisor(
            2, scaling, fs
        )


def _polyspectrum(
    make: Callable[[Fourier, int, str, bool], Polyspectrum],
    data: Any,
    fourier: Fourier,
    fs: Any,
    fmax: Any,
    channels: Any,
    kind: str,
    scaling: Any,
    options: SpectrumOptions,
) -> xr.Dataset:
    import xarray as xr

    if "window" in options:
        raise TypeError("a spectrum takes no window=; what scipy.signal calls so is taper= here")
    check_names(options, SpectrumOptions)
    fs, fmax = _positive(fs, "fs"), _positive(fmax, "fmax")
    _one_of(scaling, "scaling", ("density", "spectrum", None))
    rest: dict[str, Any] = dict(options)
    nan_policy = check_nan_policy(rest.pop("nan_policy", "raise"))
    n_batches, wanted = batches_asked(rest.pop("batches", None))
    errors = _one_of(rest.pop("errors", False), "errors", (True, False)) or wanted is not None

    reading = Reading(**rest, keep_empty=nan_policy in ("pairwise", "propagate"), segmented=True)
    samples, stacking, segments = load_segments(data, reading, fourier.length, fourier.step)
    units = {"units": "Hz"} if fs is None and segments.in_seconds else {}
    fs = float(fs or segments.rate or 1.0)
    frequencies = xr.Variable(
        "frequency", np.arange(fourier.n_frequencies) * fs / fourier.nfft, units
    )
    side = int(np.count_nonzero(frequencies <= (1 + 1e-9) * (fmax or math.inf)))
    statistic = make(fourier, side, kind, bool(errors))
    chosen = _channels(channels, samples.variables, statistic.n_variables)
    result = _empty_dataset(samples, stacking, list(chosen), statistic, frequencies)

    groups = _groups(segments, statistic, n_batches if errors else 1)
    is_grouped = stacking.grouping.codes is not None
    main = Products(
        fourier, nan_policy, is_grouped, groups, dict(enumerate(chosen.values())), statistic
    )
    each_alone = {k: (k,) for k in range(len(samples.variables))}
    of_power = main if channels is None else replace(main, channels=each_alone, statistic=None)
    # With the groups along one axis, these are views of the result's arrays.
    arrays = {
        str(name): array.data.reshape(segments.n_groups, *array.shape[len(stacking.groups) :])
        for name, array in result.data_vars.items()
    }
    each, label = list(dict.fromkeys([main, of_power])), f"daskcum: {statistic.name}"
    with_spikes: list[str] = []
    for products, lane, found in passes.run(samples, stacking.grouping, segments, each, label):
        if products is of_power:
            arrays["power"][lane] = found.power
        if products is main:
            _put_planes(arrays, lane, main, found)
            with_spikes += [list(chosen)[lane[-1]]] if found.has_spike else []
    if names := listing(dict.fromkeys(with_spikes), 5):
        warn(
            OutlierWarning,
            f"a few segments have much of the power of {names}, as with a spike, and so decide the "
            f"{statistic.name}. If they are faults, make them NaN and pass nan_policy='pairwise'",
        )
    _warn_if_few(arrays["n_segments"], groups, statistic)
    _scale(result, statistic, scaling, fs)
    overlap = fourier.length - fourier.step
    return result.assign_attrs(
        fs=fs, nperseg=fourier.length, noverlap=overlap, kind=kind, scaling=scaling or "none"
    )


@spelled_out(SpectrumOptions)
def bispectrum(
    data: Any,
    fs: float | None = None,
    *,
    nperseg: int = 256,
    noverlap: int | None = None,
    nfft: int | None = None,
    taper: Any = "hann",
    detrend: Any = "constant",
    channels: Any = None,
    fmax: float | None = None,
    norm: str = "kim-powers",
    kind: str = "cumulant",
    scaling: str | None = "density",
    **options: Unpack[SpectrumOptions],
) -> xr.Dataset:
    """Find the pairs of frequencies whose phases are locked to the phase at their sum.

    As in `scipy.signal.welch`, the signal is cut into segments, and each is detrended, tapered
    and transformed. The bispectrum is the cumulant of ``X(f1)``, ``Y(f2)`` and
    ``conj(Z(f1 + f2))`` over the segments. None of them crosses a gap in time, or the edge of an
    epoch or a group.

    `data`, the options that read it, `by` and `keep` are those of `daskcum.cumulants`. Lazy data
    is read now, and need not fit in memory.

    Parameters
    ----------
    fs : float, optional
        The samples in a unit of time. By default it comes from the rows' times, or is 1.
    nperseg, noverlap, nfft : int
        The rows in a segment, those that it shares with the next, and its length once padded
        with zeros. By default, segments overlap by half and are not padded.
    taper : str, tuple or array_like
        A window of `scipy.signal.get_window`, or `nperseg` values.
    detrend : {"constant", "linear", False} or int
        What is removed from each segment. A number is the degree of a polynomial.
    channels : list of triples, optional
        The variables ``(x, y, z)`` of each cross-bispectrum, which is labelled "x,y,z". By
        default, each variable goes with itself.
    fmax : float, optional
        The highest `f1` and `f2`.
    norm : {"kim-powers", "threenorm", "hagihira"}
        What the size of the bispectrum is divided by, for the bicoherence:
        ``sqrt(E|XY|**2 * E|Z|**2)``, ``cbrt(E|X|**3 * E|Y|**3 * E|Z|**3)``, or ``E|XYZ|``.
    kind : {"cumulant", "kstat", "moment"}
        The first two subtract the mean over the segments, such as an evoked response, and
        "kstat" is unbiased. "moment" is the plain mean of the product.
    scaling : {"density", "spectrum", None}
        With the taper `g`, divide by ``fs**2 * sum(g**3)``, by ``sum(g)**3``, or by nothing.
        With None, the power is the plain mean of ``abs(X)**2``.
    dim : str, int, or tuple of them, optional
        The dimension of time. For data in epochs, their dimension and then that of time.
    nan_policy : {"raise", "omit", "pairwise", "propagate"}
        "omit" drops the segments in which any variable lacks a value, and "pairwise" drops them
        only for the channels of that variable.
    errors, batches : optional
        Also give standard errors, by a jackknife over 32 batches of segments, or so many.

    Returns
    -------
    Dataset
        After the dimensions of any groups and cells, over ``(channels, f1, f2)``: the complex
        ``bispectrum``; the ``bicoherence``, from 0 to 1 and not squared; the ``pvalue`` of that
        for Gaussian noise; and any ``stderr`` and ``bicoherence_stderr``. They are NaN where
        ``f1 + f2`` is above ``fs / 2``. It also has each channel's ``n_segments``, and each
        variable's ``power``, as `scipy.signal.welch` gives it.

    Examples
    --------
    A tone of 10 Hz, whose phase wanders, is distorted by its own square.

    >>> rng = np.random.default_rng(0)
    >>> tone = np.cos(np.cumsum(rng.normal(2 * np.pi * 10 / 64, 0.05, 50_000)))
    >>> x = tone + tone**2 + rng.normal(size=50_000)
    >>> found = dc.analysis.bispectrum(x, fs=64, nperseg=64).bicoherence.squeeze()
    >>> found.sel(f1=10, f2=[7, 10]).values.round(1)
    array([0. , 0.7])
    """
    kind = _one_of(kind, "kind", ("cumulant", "kstat", "moment"))
    make = partial(Bispectrum, norm=_one_of(norm, "norm", _NORMS))
    fourier = Fourier.of(nperseg, noverlap, nfft, taper, detrend)
    result = _polyspectrum(make, data, fourier, fs, fmax, channels, kind, scaling, options)
    return result.assign_attrs(norm=norm)


@spelled_out(SpectrumOptions)
def trispectrum(
    data: Any,
    fs: float | None = None,
    *,
    nperseg: int = 256,
    noverlap: int | None = None,
    nfft: int | None = None,
    taper: Any = "hann",
    detrend: Any = "constant",
    channels: Any = None,
    fmax: float | None = None,
    kind: str = "cumulant",
    scaling: str | None = "density",
    **options: Unpack[SpectrumOptions],
) -> xr.Dataset:
    """Find the pairs of frequencies whose powers rise and fall together.

    This slice of the trispectrum is the cumulant of ``X(f1)``, ``conj(X(f1))``, ``Y(f2)`` and
    ``conj(Y(f2))`` over the segments. The other parameters are those of `bispectrum`.

    Parameters
    ----------
    channels : list of pairs, optional
        The variables ``(x, y)`` of each. By default, each variable goes with itself.
    kind : {"cumulant", "kstat"}
    scaling : {"density", "spectrum", None}
        With the taper `g`, divide by ``fs**3 * sum(g**4)``, by ``sum(g)**4``, or by nothing.

    Returns
    -------
    Dataset
        As for `bispectrum`, with the real ``trispectrum`` and the ``tricoherence``, which is the
        cumulant over ``E|X|**2 * E|Y|**2``. That has either sign and no upper bound. At
        ``f1 == f2`` it is the spectral kurtosis: 0 for Gaussian noise, -1 for a steady tone, and
        positive for bursts. The ``pvalue`` is two-sided.

    Examples
    --------
    Noise that is on half of the time has a tricoherence of 1 between any two frequencies.

    >>> rng = np.random.default_rng(0)
    >>> epochs = rng.normal(size=(20_000, 16)) * rng.integers(2, size=(20_000, 1))
    >>> found = dc.analysis.trispectrum(epochs, fs=16, nperseg=16, dim=(0, 1))
    >>> found.tricoherence.sel(f1=2, f2=6).values.round(1)
    array([1.])
    """
    kind = _one_of(kind, "kind", ("cumulant", "kstat"))
    fourier = Fourier.of(nperseg, noverlap, nfft, taper, detrend)
    return _polyspectrum(Trispectrum, data, fourier, fs, fmax, channels, kind, scaling, options)
