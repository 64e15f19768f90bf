"""Open a stored result."""

from __future__ import annotations

from typing import Any

from daskcum._results.stack import TensorStack
from daskcum._results.tensor_set import TensorSet


def open_zarr(store: Any, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Open a store lazily: only the chunks that are asked for are read.

    Parameters
    ----------
    store : path, URL or zarr store
    storage_options : dict, optional
        Passed to fsspec for a URL.

    Returns
    -------
    TensorSet or TensorStack

    Raises
    ------
    FileNotFoundError
        If there is nothing at `store`.
    ValueError
        If it is incomplete, of a newer format, or not a daskcum store.

    Examples
    --------
    >>> dc.cumulants([0, 0, 0, 4]).to_zarr("z.zarr")
    >>> dc.open_zarr("z.zarr").n_samples
    4
    """
    from daskcum._store.reading import open_store  # zarr is slow to import

    bundle = open_store(store, storage_options)
    return TensorStack._of(bundle) if bundle.is_stack else TensorSet._of(bundle)
