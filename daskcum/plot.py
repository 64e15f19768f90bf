"""Pictures of results, with matplotlib: ``pip install 'daskcum[plot]'``.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from daskcum._api.planning import Plan
from daskcum._extras import require
from daskcum._names import find_all, find_variables, listing
from daskcum._results import entries
from daskcum._results.intervals import interval_of_slice
from daskcum._results.stack import TensorStack
from daskcum._results.tensor import SymmetricTensor
from daskcum._results.tensor_set import TensorSet
from daskcum._steps import questions
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.intervals import DEFAULT_LEVEL, check_level
from daskcum.analysis import non_gaussianity as _measure

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

__all__ = ["bispectrum", "blocks", "entry", "heatmap", "non_gaussianity", "top_entries"]

_MOST_LABELS = 32
_NEGATIVE, _POSITIVE = "#3b7fbf", "#c8503f"
_KINDS = {"central_moment": "central moment", "kstat": "k-statistic", "tensor": "entry"}


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    return ax


def _plain(text: str) -> str:
    """Keep matplotlib from reading a name as a formula."""
    return text.replace("$", r"\$")


def _quantity(tensor: Any) -> str:
    if not isinstance(tensor, SymmetricTensor):
        raise TypeError(f"this draws one tensor, such as result[4], not a {type(tensor).__name__}")
    kind = tensor._bundle.kind
    return f"{_KINDS.get(kind, kind)} of order {tensor.order}"


def _level(bundle: Bundle, level: float | bool | None) -> float | None:
    if level is None:
        return DEFAULT_LEVEL if bundle.replicates else None
    return None if level is False else check_level(level)


def _name_ticks(ax: Axes, names: tuple[str, ...]) -> None:
    ticks = range(0, len(names), -(-len(names) // _MOST_LABELS))
    labels = [_plain(names[k]) for k in ticks]
    size = "small" if len(ticks) > 12 else None
    ax.set_xticks(ticks, labels, rotation=90 if max(map(len, labels)) > 1 else 0, size=size)
    ax.set_yticks(ticks, labels, size=size)


def _diverging(values: Any) -> dict[str, Any]:
    """Give the options for colours that diverge from zero, with grey for NaN."""
    limit = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    colours = require("matplotlib", "plot", "Plotting").colormaps["RdBu_r"]
    return {"cmap": colours.with_extremes(bad="0.6"), "vmin": -limit, "vmax": limit}


def _mark_nonzero(ax: Axes, x: Any, y: Any, ends: Any) -> None:
    rows, columns = np.nonzero((ends[0] > 0) | (ends[1] < 0))
    area = min(25.0, (100 / max(len(x), len(y))) ** 2)
    ax.scatter(x[columns], y[rows], area, "black", edgecolors="white", linewidths=area / 50)


def heatmap(
    tensor: SymmetricTensor,
    *fixed: str | int,
    level: float | bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the slice ``tensor[*fixed, :, :]`` on a scale that diverges from zero.

    Parameters
    ----------
    tensor : SymmetricTensor
        Of order 2 or more.
    *fixed : str or int
        A variable for each mode but the last two; by default, the first variable.
    level : float or False, optional
        A dot marks each entry whose interval leaves out zero, where those of the whole slice all
        cover with this chance. By default that is 0.95, if the tensor keeps its batches.
    ax : Axes, optional

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 0, 0, 4], "b": [1, 0, 2, 0]})
    >>> dc.plot.heatmap(c[3], "b").get_title()
    '[b, :, :]'
    """
    quantity = _quantity(tensor)
    if tensor.order < 2 or len(fixed) not in (0, tensor.order - 2):
        raise ValueError(
            f"a heat map leaves two modes free, but this tensor has order {tensor.order} "
            f"and {len(fixed)} variables are fixed"
        )
    index = [find_variables(each, tensor.variables)[0] for each in fixed] or [0] * (
        tensor.order - 2
    )
    values, level = tensor[tuple(index)], _level(tensor._bundle.to_keep(), level)
    ends = interval_of_slice(tensor._bundle, index, level) if level else None
    ax = _axes(ax)
    image = ax.imshow(values, interpolation="nearest", **_diverging(values))
    ax.figure.colorbar(image, ax=ax, label=quantity, shrink=0.85)
    _name_ticks(ax, tensor.variables)
    if level and ends is not None:
        _mark_nonzero(ax, np.arange(len(values)), np.arange(len(values)), ends)
        ax.set_xlabel(f"dots: not zero, at {100 * level:g}% for the whole slice")
    ax.set_title(_plain(f"[{', '.join([*(tensor.variables[k] for k in index), ':', ':'])}]"))
    return ax


def top_entries(tensor: SymmetricTensor, k: int = 10, *, ax: Axes | None = None) -> Axes:
    """Draw the `k` largest entries, with 95% intervals if the tensor has its batches.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 0, 0, 4], "b": [1, 0, 2, 0]})
    >>> dc.plot.top_entries(c[3], 2).get_yticklabels()[0].get_text()
    'a, a, a'
    """
    quantity = _quantity(tensor)
    top = tensor.top(k)
    labels = [_plain(", ".join(row)) for row in top.iloc[:, : tensor.order].to_numpy().tolist()]
    errors = 1.96 * top["stderr"].to_numpy() if "stderr" in top else None
    bars = "" if errors is None else ", with 1.96 standard errors"
    if tensor._bundle.replicates:
        bars = ", with 95% interval"
        indices = np.column_stack([top[mode].cat.codes for mode in top.columns[: tensor.order]])
        ends = [entries.at(end._tensor, indices) for end in tensor.interval()]
        errors = np.abs(ends - top["value"].to_numpy())
    colours = [_NEGATIVE if value < 0 else _POSITIVE for value in top["value"]]
    ax = _axes(ax)
    ax.barh(range(len(top)), top["value"], xerr=errors, color=colours, capsize=3)
    ax.set_yticks(range(len(top)), labels)
    ax.yaxis.set_inverted(True)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel(quantity + bars)
    return ax


def entry(
    stack: TensorStack,
    *variables: str | int,
    level: float | bool | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one entry of a stack's members, with its uncertainty.

    Along one dimension, that is a line in the band of its intervals, or for labels of text, points
    with bars. Over two it is a map, with a dot where a member's own interval leaves out zero.

    Parameters
    ----------
    stack : TensorStack
        With one dimension or two; fix any others with ``sel``.
    *variables : str or int
        A name or a position for each mode.
    level : float or False, optional
        Of each interval. By default 0.95, if the stack has kept its batches.
    label : str, optional
        For the legend, when several lines share the axes.
    ax : Axes, optional

    Examples
    --------
    >>> x = np.random.default_rng(0).exponential(size=5000)
    >>> windows = dc.cumulants(x, 3, window=1000, step=500, errors=True).standardize()
    >>> dc.plot.entry(windows, 0, 0, 0).get_ylabel()
    'standardized cumulant of order 3, with 95% interval'
    """
    if not isinstance(stack, TensorStack):
        raise TypeError(f"this draws a TensorStack, not a {type(stack).__name__}")
    if len(stack.dims) > 2 or (len(stack.dims) == 2 and label is not None):
        raise ValueError(
            "a line with its label runs along one dimension of a stack, and a map along two; "
            f"this has {stack.dims}, so fix some with sel()"
        )
    order, level = stack._order(len(variables)), _level(stack._bundle, level)
    chosen = [find_variables([each], stack.variables)[0] for each in variables]
    narrow, places = questions.narrowed(stack[order]._bundle, chosen)
    names = [narrow.variables[place] for place in places]
    if narrow.source:  # one job gives the values and the intervals
        narrow = (narrow.with_replicates_wanted() if level else narrow.without_errors()).computed()
    tensors = stack._of(narrow)
    values = tensors.entry(*names)
    ends = [end.entry(*names).to_numpy() for end in tensors.interval(level)] if level else None

    kind = " ".join(filter(None, [narrow.origin.scaling, _KINDS.get(stack.kind, stack.kind)]))
    quantity, ax = f"{kind} of order {order}", _axes(ax)
    ax.set_title(_plain(f"[{', '.join(names)}]"))
    if values.ndim == 1:
        _draw_band(ax, values, ends, label)
        ax.set_ylabel(f"{quantity}, with {100 * level:g}% interval" if level else quantity)
    else:
        dots = f"\ndots: not zero, each at {100 * level:g}%" if level else ""
        _draw_map(ax, values, ends, quantity + dots)
    return ax


def _positions(values: Any, axis: Any, dim: str) -> Any:
    """Name an axis, and give the members' places on it: their numbers or dates, or else a count."""
    labels = values[dim].to_index()
    axis.set_label_text(_plain(dim))
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels.dtype.kind == "M" and labels.is_monotonic_increasing:
        dates = require("matplotlib.dates", "plot", "Plotting")
        axis.set_major_locator(dates.AutoDateLocator())
        axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
    if labels.dtype.kind in "iufM" and (
        labels.is_monotonic_increasing or labels.is_monotonic_decreasing
    ):
        return labels
    ticks = range(0, len(labels), -(-len(labels) // 12))
    axis.set_ticks(ticks, [_plain(str(labels[k])) for k in ticks])
    return np.arange(len(labels))


def _draw_band(ax: Axes, values: Any, ends: Any, label: str | None) -> None:
    x, y = _positions(values, ax.xaxis, values.dims[0]), values.to_numpy()
    ordered = isinstance(x, pd.Index)
    (line,) = ax.plot(x, y, "-" if ordered and len(y) > 1 else "o", label=label and _plain(label))
    if ends is not None and ordered and len(y) > 1:
        ax.fill_between(x, *ends, color=line.get_color(), alpha=0.25, linewidth=0)
    elif ends is not None:
        ax.vlines(x, *ends, color=line.get_color())
    if not ordered:  # a member that is NaN keeps its place
        ax.set_xlim(-0.5, len(y) - 0.5)
    if label:
        ax.legend()


def _draw_map(ax: Axes, values: Any, ends: Any, quantity: str) -> None:
    y, x = (
        _positions(values, ax.yaxis, values.dims[0]),
        _positions(values, ax.xaxis, values.dims[1]),
    )
    numbers = values.to_numpy()
    mesh = ax.pcolormesh(x, y, numbers, shading="nearest", **_diverging(numbers))
    ax.figure.colorbar(mesh, ax=ax, label=quantity, shrink=0.85)
    if ends is not None:
        _mark_nonzero(ax, x, y, ends)


def non_gaussianity(
    result: TensorSet | TensorStack | Iterable[tuple[int, TensorSet]] | pd.Series | pd.DataFrame,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the non-Gaussianity by order, or a line for each order over windows.

    Parameters
    ----------
    result : TensorSet, windows, Series or DataFrame
        What `daskcum.analysis.non_gaussianity` takes or gives. Give a frame an index of
        dates to have them on the axis.
    label : str, optional
        For the legend, when several results share the axes.
    ax : Axes, optional

    Examples
    --------
    >>> dc.plot.non_gaussianity(dc.cumulants([0, 0, 0, 4])).get_xlabel()
    'order'
    """
    measures: Any = result if isinstance(result, pd.Series | pd.DataFrame) else _measure(result)
    if measures.index.nlevels > 1:
        raise ValueError("a line runs along one dimension of a stack; fix the others with sel()")
    ax = _axes(ax)
    if measures.ndim == 1:
        ax.plot(measures.index, measures.to_numpy(), "o-", label=label and _plain(label))
        ax.set_xticks(measures.index)
    else:
        for order, line in measures.items():
            name = f"{_plain(label)}, order {order}" if label else f"order {order}"
            ax.plot(measures.index, line.to_numpy(), label=name)
    ax.set_xlabel(_plain(str(measures.index.name or "").replace("_", " ")))
    ax.set_ylabel("non-Gaussianity $h_d$")
    if (label or measures.ndim == 2) and len(measures):
        ax.legend()
    return ax


def blocks(result: SymmetricTensor | TensorSet | Plan, *, ax: Axes | None = None) -> Axes:
    """Draw two modes of the block structure, with the part that is held filled in.

    Examples
    --------
    >>> dc.plot.blocks(dc.cumulants(np.eye(5), block_size=2)).get_title()
    '5 variables in blocks of 2'
    """
    n = result.n_variables if isinstance(result, Plan) else len(result.variables)
    edges = np.append(np.arange(0, n, result.block_size), n)
    ax = _axes(ax)
    ax.fill([0, n, n], [0, 0, n], color=_NEGATIVE, alpha=0.6, label="held: sorted indices")
    ax.hlines(edges, 0, n, color="0.3", linewidth=0.8)
    ax.vlines(edges, 0, n, color="0.3", linewidth=0.8)
    ticks = edges[:: -(-len(edges) // 12)]
    ax.set(xlim=(0, n), ylim=(n, 0), xticks=ticks, yticks=ticks, aspect="equal")
    ax.set(xlabel="a later index", ylabel="an earlier index")
    ax.set_title(f"{n:,} variables in blocks of {result.block_size}")
    ax.legend(loc="lower left")
    return ax


def _one_plane(spectrum: xr.Dataset, channel: str | int | None) -> xr.Dataset:
    if not {"pvalue", "f1", "f2"} <= set(getattr(spectrum, "variables", ())):
        raise TypeError(
            "this draws the Dataset that analysis.bispectrum or analysis.trispectrum gives, "
            f"not {spectrum!r:.80}"
        )
    if channel is not None:
        labels = [str(label) for label in np.atleast_1d(spectrum["channels"])]
        (place,) = find_all([channel], labels, "channel")
        spectrum = spectrum.isel(channels=place, missing_dims="ignore")
    others = {
        dim: size for dim, size in spectrum["pvalue"].sizes.items() if dim not in ("f1", "f2")
    }
    if several := [str(dim) for dim, size in others.items() if size > 1]:
        raise ValueError(
            f"this draws one plane, but there are several along {listing(several)}; choose one "
            "with sel()" + ", or name the channel" * ("channels" in several)
        )
    return spectrum.squeeze(list(others)).transpose(..., "f2", "f1")


def _outline(ax: Axes, x: Any, y: Any, inside: Any) -> None:
    """Draw the borders of some cells of a mesh, which has these edges."""
    padded = np.pad(inside, 1)
    rows, columns = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    ax.vlines(x[columns], y[rows], y[rows + 1], "black", linewidth=0.7)
    rows, columns = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    ax.hlines(y[rows], x[columns], x[columns + 1], "black", linewidth=0.7)


def bispectrum(
    spectrum: xr.Dataset,
    channel: str | int | None = None,
    *,
    level: float | bool = DEFAULT_LEVEL,
    ax: Axes | None = None,
) -> Axes:
    """Draw the bicoherence over the plane of frequencies, and outline its significant part.

    Parameters
    ----------
    spectrum : Dataset
        From `analysis.bispectrum`, with any groups and cells chosen by ``sel()``. Of one from
        `analysis.trispectrum`, it draws the tricoherence.
    channel : str or int, optional
        Its label or its position, if there are several.
    level : float or False
        For Gaussian noise, nothing in the whole plane is outlined with this chance, by
        Bonferroni's rule.
    ax : Axes, optional

    Examples
    --------
    >>> noise = np.random.default_rng(0).exponential(size=10_000)
    >>> dc.plot.bispectrum(dc.analysis.bispectrum({"x": noise}, nperseg=32)).get_title()
    'x, outlined at 95%'
    """
    plane = _one_plane(spectrum, channel)
    name = "bicoherence" if "bicoherence" in plane else "tricoherence"
    chance = None if level is False else 1 - check_level(level)
    values, pvalues, ax = plane[name].to_numpy(), plane["pvalue"].to_numpy(), _axes(ax)
    colours = (
        {"cmap": "YlOrRd", "vmin": 0, "vmax": 1} if name == "bicoherence" else _diverging(values)
    )
    mesh = ax.pcolormesh(plane["f1"], plane["f2"], values, shading="nearest", **colours)
    ax.figure.colorbar(mesh, ax=ax, label=name)

    title = _plain(str(plane["channels"].item())) if "channels" in plane.coords else name
    if chance is not None:
        tested = ~np.isnan(pvalues)
        is_mirrored = np.array_equal(pvalues, pvalues.T, equal_nan=True)
        n_tests = np.count_nonzero(np.triu(tested) if is_mirrored else tested)
        corners = np.asarray(mesh.get_coordinates())
        _outline(ax, corners[0, :, 0], corners[:, 0, 1], pvalues * n_tests < chance)
        title += f", outlined at {100 * level:g}%" if n_tests else ", with no p-values"
    units = _plain(f" ({plane['f1'].attrs['units']})") if "units" in plane["f1"].attrs else ""
    ax.set(title=title, xlabel=f"$f_1${units}", ylabel=f"$f_2${units}", aspect="equal")
    return ax
