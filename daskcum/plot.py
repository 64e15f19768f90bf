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
from daskcum._names import find_variables
from daskcum._results.stack import TensorStack
from daskcum._results.tensor import SymmetricTensor
from daskcum._results.tensor_set import TensorSet
from daskcum.analysis import non_gaussianity as _measure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["blocks", "heatmap", "non_gaussianity", "top_entries"]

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


def _name_ticks(ax: Axes, names: tuple[str, ...]) -> None:
    ticks = range(0, len(names), -(-len(names) // _MOST_LABELS))
    labels = [_plain(names[k]) for k in ticks]
    size = "small" if len(ticks) > 12 else None
    ax.set_xticks(ticks, labels, rotation=90 if max(map(len, labels)) > 1 else 0, size=size)
    ax.set_yticks(ticks, labels, size=size)


def heatmap(tensor: SymmetricTensor, *fixed: str | int, ax: Axes | None = None) -> Axes:
    """Draw the slice ``tensor[*fixed, :, :]`` on a scale that diverges from zero.

    Parameters
    ----------
    tensor : SymmetricTensor
        Of order 2 or more.
    *fixed : str or int
        A variable for each mode but the last two; by default, the first variable.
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
    values = tensor[tuple(index)]
    limit = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    ax = _axes(ax)
    image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    image.set_cmap(image.get_cmap().with_extremes(bad="0.6"))
    ax.figure.colorbar(image, ax=ax, label=quantity, shrink=0.85)
    _name_ticks(ax, tensor.variables)
    ax.set_title(_plain(f"[{', '.join([*(tensor.variables[k] for k in index), ':', ':'])}]"))
    return ax


def top_entries(tensor: SymmetricTensor, k: int = 10, *, ax: Axes | None = None) -> Axes:
    """Draw the `k` largest entries, with 95% intervals if the tensor has standard errors.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 0, 0, 4], "b": [1, 0, 2, 0]})
    >>> dc.plot.top_entries(c[3], 2).get_yticklabels()[0].get_text()
    'a, a, a'
    """
    quantity = _quantity(tensor)
    top = tensor.top(k)
    labels = [_plain(", ".join(row)) for row in top.iloc[:, : tensor.order].to_numpy().tolist()]
    errors = 1.96 * top["stderr"] if "stderr" in top else None
    colours = [_NEGATIVE if value < 0 else _POSITIVE for value in top["value"]]
    ax = _axes(ax)
    ax.barh(range(len(top)), top["value"], xerr=errors, color=colours, capsize=3)
    ax.set_yticks(range(len(top)), labels)
    ax.yaxis.set_inverted(True)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel(quantity + ("" if errors is None else ", with 95% interval"))
    return ax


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
