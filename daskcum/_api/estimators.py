"""Moments, cumulants and k-statistics of data."""

from __future__ import annotations

from typing import Any, Unpack, overload

from daskcum._api.options import Options, StackOptions, prepare_any, spelled_out
from daskcum._results.stack import TensorStack
from daskcum._results.tensor import SymmetricTensor
from daskcum._results.tensor_set import TensorSet
from daskcum._steps.residuals import estimate_detrended
from daskcum._sums.small import computed_if_small


def _estimate(data: Any, kind: str, order: int, options: StackOptions, alone: bool = False) -> Any:
    samples, request, stacking = prepare_any(data, kind, order, options)
    cls = TensorStack if stacking else SymmetricTensor if alone else TensorSet
    lazy = options.get("lazy") or not samples.in_memory
    is_plain = not (lazy or stacking or samples.n_powers)
    if is_plain and (small := computed_if_small(samples, request, alone)):
        return cls._of(small)
    bundle = estimate_detrended(samples, request, stacking)
    bundle = bundle.only(request.layout.order) if alone else bundle
    return cls._of(bundle if lazy else bundle.computed())


def _moment_kind(central: bool) -> str:
    if central not in (True, False):
        raise TypeError(f"central must be True or False, not {central!r}")
    return "central_moment" if central else "moment"


@overload
def cumulants(data: Any, order: int = 4, **options: Unpack[Options]) -> TensorSet: ...
@overload
def cumulants(data: Any, order: int = 4, **options: Unpack[StackOptions]) -> TensorStack: ...
@spelled_out(StackOptions)
def cumulants(data: Any, order: int = 4, **options: Unpack[StackOptions]) -> Any:
    """Compute the cumulant tensors of orders 1 to `order`, normalised by ``1/t``.

    Parameters
    ----------
    data : array, table, xarray object, path, URL, or list of paths
        `t` samples (rows) by `n` variables (columns). Data in memory gives a computed
        result. Dask collections, Zarr arrays and files give a lazy one.
    order : int
        From 1 to 20.
    dim : str, int, or tuple of them, optional
        The dimensions or the axes that are the samples; 1 for channels by time.
    var : str, optional
        The array of a dataset or a file, by its name or its path through the groups;
        or the sheet of a workbook.
    columns : sequence of str, int or bool, optional
        The variables, by name, position or mask. By default, all numeric columns.
    na_values : list, or dict of lists by variable, optional
        Further numbers or words that mean missing. Numbers are compared as they are stored,
        before any scale. An empty list says that values such as -9999 are real.
    masks : bool, "warn" or list of str, optional
        Which of an array's "_FillValue", "missing_value", "valid_range" and "mask" make values
        missing: all by default. With "warn", each says when it does.
    sep, decimal, encoding : str, optional
        The separator, decimal mark and encoding of a text file. Detected by default.
    header : bool or int, optional
        Whether a text file has a header, or the header's line from 0. Detected by default.
    skiprows : int, sequence of int, or callable, optional
        The lines of a text file or a sheet to skip: so many at its start, or these, from 0.
    nrows : int, optional
        The most rows to read from each text file or sheet.
    comment : str, optional
        The mark that starts a comment, anywhere in a line.
    names : sequence of str, optional
        A name for each column of a text file or a sheet, in place of any header.
    table : int, optional
        Which of the tables in a text file or a sheet, from 0.
    storage_options : dict, optional
        Passed to fsspec for a URL.
    lags : int or sequence of int, optional
        Take each variable as it was so many rows earlier: 2 means ``(0, 1, 2)``, and gives ``x``,
        ``x[-1]`` and ``x[-2]``. The first rows, which lack a lag, are dropped; with `by`, those of
        each group, whose lags are among its own rows.
    detrend : int, optional
        Give the result for what a polynomial of this degree in time leaves of each variable,
        within each member: 1 removes a straight line. Rows with no time go by their position.
    block_size : int, optional
        Variables along each side of a block. It changes no value beyond rounding.
    weights : array or str, optional
        A weight for each row, or the name of their column.
    weight_type : {"counts", "relative"}, optional
        Whether weights count repeated rows, or their scale means nothing. Only the errors
        differ. By default whole numbers are counts, but for floats too large to hold a fraction.
        With "counts", they may be fractions too, as in a reweighted histogram.
    nan_policy : {"raise", "omit", "propagate", "pairwise"}
        Refuse missing values, drop their rows, spoil their variables' entries, or give each entry
        the rows that have its own variables.
    errors : bool
        Also estimate each entry's standard error, by a jackknife over 32 batches of rows.
        The result keeps those batches if they fit 64 MiB, and so has errors after any step,
        intervals and tests.
    batches : int or False, optional
        Keep so many batches, from 2 to 1,024, whatever their size; or with False, only the
        errors. Either implies `errors`.
    lazy : bool
        Give a lazy result for data in memory too. It refers to the data, and answers questions
        from them, so its tensors can be of any size.
    precision : {"double", "single"}
        With "single", the products are float32, and added up in float64. That is nearly twice as
        fast for large tensors, and right to about 1e-6 of an entry's magnitude.
    by : str, labels for the rows, pandas.Grouper, or a list of them, optional
        Give a result for each group: of a column, a coordinate, or a part of dates such as
        "time.season". Each key gives a dimension. A GroupBy or a Resampler as `data` does the same.
    keep : str, int, or tuple of them, optional
        Give a result for each point of these dimensions or axes.
    window : int or duration, optional
        Give a result for each window of so many rows, or so long a time, such as "365D"; with
        `by`, within each group. A Rolling, Expanding or ewm object as `data` does the same.
    step : int or frequency, optional
        From the end of one window to the next, such as "ME". One row by default.
    halflife : float or duration, optional
        The rows or the time in which a row loses half its weight, within each window.
        Without `window`, the windows reach back to the start.
    min_samples : int
        A member of a stack, or a pairwise entry, with fewer rows is NaN.

    Returns
    -------
    TensorSet
        Or a `TensorStack`, with `by`, `keep`, `window` or `halflife`.

    Raises
    ------
    ValueError, TypeError
        For bad arguments or bad data. Faults in lazy data are found when it is computed.

    Notes
    -----
    With ``m`` the central moments, the cumulant at a multi-index ``S`` is
    ``k[S] = m[S] - sum(k[T] * m[S - T])``, over the parts ``T`` of ``S`` that hold one
    chosen index. Orders 1 to 3 are the mean, the covariance and the co-skewness.

    References
    ----------
    Domino, Gawron and Pawela, *Efficient computation of higher order cumulant
    tensors*, SIAM J. Sci. Comput. 40 (2018), A1590.

    Examples
    --------
    >>> c = dc.cumulants([1, 2, 3, 4])
    >>> [float(c[d].diagonal()[0]) for d in c]
    [2.5, 1.25, 0.0, -2.125]
    """
    return _estimate(data, "cumulant", order, options)


@overload
def cumulant(data: Any, order: int, **options: Unpack[Options]) -> SymmetricTensor: ...
@overload
def cumulant(data: Any, order: int, **options: Unpack[StackOptions]) -> TensorStack: ...
@spelled_out(StackOptions)
def cumulant(data: Any, order: int, **options: Unpack[StackOptions]) -> Any:
    """Compute one cumulant tensor. If it is large, that spares the moment of ``order - 1``.

    The parameters are those of `cumulants`.

    Examples
    --------
    >>> dc.cumulant([-1, 1], 6).packed()
    array([16.])
    """
    return _estimate(data, "cumulant", order, options, alone=True)


@overload
def moments(
    data: Any, order: int = 4, *, central: bool = False, **options: Unpack[Options]
) -> TensorSet: ...
@overload
def moments(
    data: Any, order: int = 4, *, central: bool = False, **options: Unpack[StackOptions]
) -> TensorStack: ...
@spelled_out(StackOptions)
def moments(
    data: Any, order: int = 4, *, central: bool = False, **options: Unpack[StackOptions]
) -> Any:
    """Compute the moment tensors of orders 1 to `order`: the means of products of variables.

    The other parameters are those of `cumulants`.

    Parameters
    ----------
    central : bool
        Subtract each variable's mean first. Order 1 is then zero.
    errors : bool or "bound"
        For raw moments, True gives ``sqrt((M_2d - M_d**2) / t)``, where ``M_2d`` is the
        mean square of the product, and "bound" gives ``sqrt(M_2d / t)``. Central moments
        use the jackknife, and so do raw ones with a number of `batches`.

    Examples
    --------
    >>> dc.moments([0, 0, 0, 4], central=True)[4].packed()
    array([21.])
    """
    return _estimate(data, _moment_kind(central), order, options)


@overload
def moment(
    data: Any, order: int, *, central: bool = False, **options: Unpack[Options]
) -> SymmetricTensor: ...
@overload
def moment(
    data: Any, order: int, *, central: bool = False, **options: Unpack[StackOptions]
) -> TensorStack: ...
@spelled_out(StackOptions)
def moment(data: Any, order: int, *, central: bool = False, **options: Unpack[StackOptions]) -> Any:
    """Compute one moment tensor. The parameters are those of `moments`.

    Examples
    --------
    >>> dc.moment([0, 0, 0, 4], 3).packed()
    array([16.])
    """
    return _estimate(data, _moment_kind(central), order, options, alone=True)


@overload
def kstats(data: Any, order: int = 4, **options: Unpack[Options]) -> TensorSet: ...
@overload
def kstats(data: Any, order: int = 4, **options: Unpack[StackOptions]) -> TensorStack: ...
@spelled_out(StackOptions)
def kstats(data: Any, order: int = 4, **options: Unpack[StackOptions]) -> Any:
    """Compute the k-statistics of orders 1 to `order`: unbiased estimates of the cumulants.

    The parameters are those of `cumulants`.

    Raises
    ------
    ValueError
        If there are fewer samples than `order`, or weights that are not counts.

    Examples
    --------
    >>> k = dc.kstats([0, 0, 0, 4])
    >>> k[2].packed(), k[3].packed()
    (array([4.]), array([16.]))
    """
    return _estimate(data, "kstat", order, options)
