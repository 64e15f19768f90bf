"""Results for unions of samples, and for windows of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Unpack, overload

from daskcum._api.options import Options, prepare, spelled_out
from daskcum._inputs.weights import with_rows_counted
from daskcum._names import listing
from daskcum._planning.limits import check_memory, whole_number
from daskcum._refusals import PAIRWISE_MERGE
from daskcum._results import stack_labels
from daskcum._results.operands import aligned
from daskcum._results.stack import TensorStack
from daskcum._results.tensor_set import TensorSet
from daskcum._steps.merge import merge_bundles
from daskcum._steps.windows import lazy_windows, windows
from daskcum._tensors.bundle import Bundle, check_mean, check_orders, check_shared_rows
from daskcum._warnings import WindowWarning, warn


def _check_like(first: Bundle, other: Bundle, number: int) -> None:
    check_orders(other, "merge")
    for what, mine, theirs in [
        ("kind", first.kind, other.kind),
        ("order", max(first.orders), max(other.orders)),
    ]:
        if mine != theirs:
            raise ValueError(
                f"cannot merge: result 1 has {what} {mine!r}, but result {number} has {theirs!r}"
                + ("; convert with to_cumulants(), to_moments() or to_kstats()" * (what == "kind"))
            )
    if odd := sorted(set(first.variables) ^ set(other.variables)):
        raise ValueError(
            f"cannot merge: results 1 and {number} do not share the variables {listing(odd)}; "
            "take the shared ones with subset()"
        )


def _like(first: Bundle, other: Bundle, number: int) -> Bundle:
    """Check that `other` can merge with `first`, and match its variable order and block size."""
    _check_like(first, other, number)
    check_shared_rows(other, PAIRWISE_MERGE, "merge")
    check_mean(other, "merge")
    return aligned(other, first.variables, first.layout.block_size, f"result {number}")


@overload
def merge(*results: TensorSet) -> TensorSet: ...
@overload
def merge(*results: TensorStack) -> TensorStack: ...
def merge(*results: Any) -> Any:
    """Combine results into the result for all their samples, without the data.

    Parameters
    ----------
    *results : TensorSet or TensorStack
        Of one kind and order, computed, lazy or stored. Variables are matched by name.
        Stacks are merged label by label, over the union of their labels.

    Returns
    -------
    TensorSet or TensorStack
        Lazy if any of `results` is. It has standard errors if all have kept their batches, of
        which neighbours are joined; so give the parts in the order of their rows.

    Raises
    ------
    ValueError
        If the kinds, the orders or the variables differ.

    Examples
    --------
    >>> dc.merge(dc.cumulants([0, 0]), dc.cumulants([0, 4]))[4].packed()
    array([-6.])
    """
    if not results:
        raise ValueError("merge needs at least one result")
    for result in results:
        if not isinstance(result, TensorSet | TensorStack):
            raise TypeError(
                f"merge takes each result as a TensorSet, with all its orders, not a "
                f"{type(result).__name__}; use merge(*results), and open_zarr for a store"
            )
        if type(result) is not type(results[0]):
            raise ValueError("cannot merge a stack with a single result; pool() the stack first")
    bundles = [result._bundle for result in results]
    alike = [_like(bundles[0], each, k) for k, each in enumerate(bundles, 1)]
    merged = merge_bundles(stack_labels.on_joint_labels(alike) if alike[0].is_stack else alike)
    return results[0]._of(merged if any(each.lazy for each in bundles) else merged.computed())


@spelled_out(Options)
def rolling(
    data: Any, order: int = 4, *, window: int, step: int, **options: Unpack[Options]
) -> Iterator[tuple[int, TensorSet]]:
    """Compute the cumulants of each whole window of rows, as the iterator advances.

    The other parameters are those of `cumulants`, whose own `window` gives all at once.

    Parameters
    ----------
    window : int
        Rows in a window, counted before any are omitted.
    step : int
        Rows from the start of one window to that of the next.

    Returns
    -------
    iterator of (int, TensorSet)
        Each window's first row and its cumulants, computed unless `lazy`. A window whose
        rows are all omitted, or all have weight zero, has ``n_samples == 0`` and entries of NaN.

    Examples
    --------
    >>> for first, c in dc.rolling([1e9, 0, 0, 0, 4], window=4, step=1):
    ...     print(first, f"{c[2][0, 0]:g}")
    0 1.875e+17
    1 3
    """
    window, step = whole_number(window, "window"), whole_number(step, "step")
    samples, request = prepare(data, "cumulant", order, options)
    if not options.get("lazy"):
        check_memory(4 * request.layout.nbytes, "a window", "choose fewer columns or a lower order")
    samples = with_rows_counted(samples)
    if window > samples.n_rows:
        warn(
            WindowWarning,
            f"there is no whole window of {window:,} rows in the data's {samples.n_rows:,}",
        )
    each_window = (lazy_windows if options.get("lazy") else windows)(samples, request, window, step)
    return ((first + samples.first_row, TensorSet._of(each)) for first, each in each_window)
