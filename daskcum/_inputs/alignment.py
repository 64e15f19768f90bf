"""Match labelled weights to the rows of the data by their labels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskcum._inputs.table import is_a, warn


def _are_positions(labels: pd.Index) -> bool:
    return isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))


def _labels(weights: Any) -> pd.Index | None:
    labels = None
    if isinstance(weights, pd.Series):
        labels = weights.index
    elif is_a(weights, "xarray", "DataArray") and weights.ndim == 1:
        labels = weights.indexes.get(weights.dims[0])
    return labels


def places(labels: pd.Index, rows: pd.Index) -> slice | NDArray[np.intp]:
    """Find the labels of the `rows` among the `labels` of the weights."""
    if isinstance(labels, pd.MultiIndex) and set(labels.names) == set(rows.names) - {None}:
        labels = labels.reorder_levels(rows.names)
    if labels.equals(rows):
        return slice(None)
    if labels.is_unique and rows.is_unique and labels.nlevels == rows.nlevels:
        found = labels.get_indexer(rows)
        if (found >= 0).all():
            return found
    raise ValueError(
        "the labels of the weights do not match those of the data's rows; "
        "align them, or pass weights.values to go by position"
    )


def by_label(weights: Any, rows: Callable[[], pd.Index]) -> Any:
    """Put the weights in the order of the rows' labels, if they have labels too."""
    if is_a(weights, "dask.dataframe", "Series"):
        weights = weights.compute()
    labels = _labels(weights)
    if labels is None:
        return weights
    index = rows()
    try:
        found = places(labels, index)
    except ValueError:
        if _are_positions(labels) and len(labels) == len(index):
            return weights
        raise
    return weights.iloc[found] if isinstance(weights, pd.Series) else weights[found]


def warn_of_labels(weights: Any) -> None:
    """Say so if labelled weights meet rows whose own labels are not read."""
    labels = _labels(weights)
    if is_a(weights, "dask.dataframe", "Series"):
        labels = weights._meta.index
    if labels is not None and not _are_positions(labels):
        warn(
            "the weights are matched to these rows by position, not by their labels; "
            "pass weights.values to confirm that"
        )
