"""Tell whether a store was begun for this very result, and whether its blocks may stay."""

from __future__ import annotations

import numpy as np

from daskcum._engine.recipe import Node
from daskcum._engine.session import Session
from daskcum._hashing import digest
from daskcum._store.chunks import read_block
from daskcum._store.header import Header
from daskcum._store.location import Location
from daskcum._store.reading import missing_blocks
from daskcum._tensors.bundle import Bundle

_OPTIONS = ("kind", "orders", "layout", "variables", "block_size", "error_method")


def fingerprint(header: Header, identity: str) -> str:
    """Hash a result's identity together with the options that it is stored with."""
    options = (getattr(header, name) for name in _OPTIONS)
    return digest(identity, header.summary.n_omitted, *options, *filter(None, [header.stack]))


def difference(old: Header, new: Header) -> str:
    for name in _OPTIONS:
        if getattr(old, name) != getattr(new, name):
            return f"other options or steps ({name}={getattr(old, name)!r:.80})"
    if old.pairwise != new.pairwise:
        return "another nan_policy"
    if old.summary.single != new.summary.single:
        return "another precision"
    if old.stack != new.stack:
        return "other members, or data in other chunks"
    return "different data, or other steps on it"


def is_same(
    location: Location,
    old: Header,
    new: Header,
    bundle: Bundle,
    session: Session,
) -> bool:
    """Tell whether the store at `location` is of the result that `new` describes."""
    if not old.of_first_release or bundle.is_stack:
        return old.fingerprint == new.fingerprint
    # That release hashed the samples and the steps, but not the request. The header's kind makes
    # up for it, unless the result is a bare tensor. Then a block must tell.
    if old.fingerprint != fingerprint(new, bundle.origin.trail(new.summary.fingerprint)):
        return False
    tensor = bundle.values[new.orders[-1]]
    name, layout = old.array_name(tensor.layout.order), tensor.layout
    missing = set(missing_blocks(location, old)[name])
    index = next((index for index in layout.indices() if index not in missing), None)
    if old.kind != "tensor" or index is None:
        return True
    stored = read_block(location, old.id, name, layout, index)
    found = session.value(Node(tensor, index))
    rounding = 1e-6 * np.abs(found[np.isfinite(found)]).max(initial=0.0)
    return np.allclose(stored, found, rtol=0, atol=rounding, equal_nan=True)


def as_begun(old: Header, bundle: Bundle) -> Bundle:
    """Drop a result's errors or replicates if the store being resumed was begun without them.

    Releases before 0.3 kept no batches, and so most steps dropped the errors.
    """
    if not old.error_method and old.version.startswith(("0.1.", "0.2.")):
        return bundle.without_errors()
    return bundle if old.batches else bundle.without_replicates()


def blocks_may_stay(old: Header, bundle: Bundle) -> bool:
    """Tell whether an old store's blocks can be mixed with those that this version computes."""
    if old.batches and not bundle.replicates:
        return False
    if old.complete or not old.of_first_release:
        return True
    summary = old.summary
    weighted_errors = old.error_method and summary.total_weight != summary.n_samples
    corrected = old.kind in ("moment", "tensor") or weighted_errors or bundle.origin.steps
    return not corrected
