"""Write a result: check, read the data once, write the missing blocks, then mark it whole."""

from __future__ import annotations

import shutil
import uuid
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from daskcum._algebra.subtensor import reblock
from daskcum._engine.recipe import Call, Keep, Node, Recipe, TensorRecipe, walk
from daskcum._engine.session import Session
from daskcum._hashing import digest
from daskcum._layout import Floats, Index
from daskcum._planning.limits import MAX_TENSOR_BYTES, size_text
from daskcum._planning.sizes import storable_layout
from daskcum._samples.summary import Summary
from daskcum._store import batches, checkpoints, destination, resuming, stacks
from daskcum._store.chunks import create_arrays, unreachable, write_block
from daskcum._store.damage import damaged_keys
from daskcum._store.header import BOXES, LAYOUTS, BatchHeader, Header, read_header, read_id
from daskcum._store.location import Location, is_unfinished
from daskcum._store.reading import lacking, missing_blocks
from daskcum._sums.whole import Sweep
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.dataset import BATCH_GROUP, BATCH_TABLE, replicates_name
from daskcum._tuning import tuning
from daskcum._warnings import DroppedErrorsWarning, warn


class Write(Recipe):
    keep = Keep.NEVER

    def __init__(
        self, location: Location, header: Header, array: str, tensor: TensorRecipe
    ) -> None:
        super().__init__(f"write_{array}")
        self.tensor = tensor
        self._where = (location, header.id, array, header.is_full(tensor.layout.order))

    def call(self, index: Index) -> Call:
        return write_block, *self._where, self.tensor.layout, index, Node(self.tensor, index)

    def seconds(self, index: Index) -> float:
        return 3e-8 * self.tensor.layout.size(index)


def _storable(bundle: Bundle, layout: str) -> Bundle:
    """Check that a result can be stored, and convert it to the store's block size."""
    if layout not in LAYOUTS:
        raise ValueError(f"layout must be 'sorted' or 'full', not {layout!r}")
    bundle.check_whole()
    if not bundle.is_stack:
        block_size = storable_layout(bundle.layout).block_size
        return bundle.map(lambda tensor: reblock(tensor, block_size))
    coords = stacks.stack_header(bundle, layout == "full").coords
    if bundle.replicates and BATCH_GROUP in map(str.lower, coords):
        warn(
            DroppedErrorsWarning,
            f"the store keeps the errors, but not their batches, as a coordinate has the name "
            f"{BATCH_GROUP!r}; rename it in the data",
        )
        return bundle.without_replicates()
    return bundle


def _behind(bundle: Bundle) -> dict[Node, list[Node]]:
    """Give the dependency graph of the summary and of the first block of each array."""
    if bundle.is_stack:
        return walk([bundle.overall, Node(bundle.boxes, (0,) * len(bundle.members.dims))])
    tensors = [*bundle.tensors, *bundle.replicate_tensors.values()]
    return walk([bundle.overall, *(Node(each, (0,) * each.layout.order) for each in tensors)])


def write_store(
    bundle: Bundle,
    store: Any,
    layout: str,
    overwrite: bool,
    resume: bool,
    storage_options: dict[str, Any] | None,
) -> None:
    bundle = _storable(bundle, layout)
    location = Location.of(store, storage_options)
    location.check_writable()
    resumed = read_header(location) if resume and not overwrite else None
    # A store that was being cleared has no fingerprint, and is started afresh.
    bundle = (
        resuming.as_begun(resumed, bundle) if resumed and resumed.fingerprint else bundle.to_keep()
    )
    behind = _behind(bundle)
    destination.check_apart(location, dict.fromkeys(node.recipe for node in behind))

    with destination.locked(location):
        old = destination.existing_header(location, overwrite, resume)
        if old and (overwrite or not old.complete):
            destination.check_may_change(location)
        if not resume:
            _check_room(location, bundle, layout)
        session = Session(local=not location.shared)
        runner = session.runner(behind)
        if location.folder:  # before a long first pass; the lock is the file to look for
            _check_visible(location, runner.on_workers(_exists, location.beside("lock")))

        job = (bundle.origin.identity(""), bundle.form, bundle.error_method)
        recipes = dict.fromkeys(node.recipe for node in behind)
        session.tasks_of = saving = checkpoints.Checkpoints(location, job, recipes)
        begun = resume and bool(old or checkpoints.saved_files(location))
        if not begun:
            checkpoints.remove(location)

        # Bad data is found here, before any block is written.
        firsts, early = list(map(Node, saving.firsts)), [] if begun else _early(bundle, behind)
        found = dict(session.results([*firsts, *early, bundle.overall], "daskcum: reading"))
        header = _new_header(bundle, layout, found[bundle.overall])
        if early and bundle.is_stack:
            bundle = bundle.filled(found)
        same = saving.check([found[node] for node in firsts], header.fingerprint, begun)
        overwrite = overwrite or bool(same and saving.usable)  # as it was when they were saved
        if not same and not (old or overwrite):
            raise ValueError(
                f"cannot resume {location}: it was begun with different data, chunks or options. "
                "Pass overwrite=True (--overwrite) to start afresh"
            )

        def may_resume(place: Location) -> Header | None:
            there = read_header(place) if resume else None
            return (
                there if there and resuming.is_same(place, there, header, bundle, session) else None
            )

        target, started = _choose_target(location, old, header, overwrite, may_resume)
        if started is not None and not resuming.blocks_may_stay(started, bundle):
            destination.clear(target, started)
        elif started is not None:
            header = started
            bundle = bundle if header.batches else bundle.without_replicates()
        elif resume:
            _check_room(location, bundle, layout)
        try:
            _fill(session, bundle, target, header)
        except OSError as error:
            raise type(error)(
                f"{error}. What was written is kept: mend the cause, "
                "then repeat the job with resume=True (--resume)"
            ) from error.__cause__
        if target is not location:
            destination.swap_in(location)


def _early(bundle: Bundle, behind: Iterable[Node]) -> list[Node]:
    """List the nodes small enough to compute in the first pass, which saves a second read."""
    if bundle.is_stack:
        small = bundle.nbytes + bundle.replicate_bytes <= tuning.swept_bytes
        return bundle.nodes()[1:] if small and bundle.lazy else []
    return [node for node in behind if isinstance(node.recipe, Sweep)]


def _exists(location: Location) -> bool:
    return location.folder is not None and location.folder.exists()


def _check_visible(location: Location, answers: dict[str, Any]) -> None:
    for worker, visible in answers.items():
        if not visible:
            raise OSError(unreachable(location, f"worker {worker}"))


def _check_room(location: Location, bundle: Bundle, layout: str) -> None:
    nbytes, remedy = bundle.nbytes, "choose another place"
    if layout == "full":
        nbytes = bundle.members.grid.size * sum(
            8 * tensor.layout.n**tensor.layout.order for tensor in bundle.tensors
        )
        remedy = f"use layout='sorted', which needs {size_text(bundle.nbytes)}"
    nbytes += bundle.replicate_bytes
    room = shutil.disk_usage(location.folder.parent).free if location.folder else MAX_TENSOR_BYTES
    # Small stores are simply tried. Large ones may compress a little.
    if nbytes > max(2**30, 1.2 * room):
        raise ValueError(
            f"the store needs about {size_text(nbytes)}, "
            f"but {location} has room for {size_text(room)}; {remedy}"
        )


def _new_header(bundle: Bundle, layout: str, summary: Summary) -> Header:
    identity, stack = bundle.origin.identity(summary.fingerprint), None
    if bundle.is_stack:
        stack, identity = (
            stacks.stack_header(bundle, layout == "full"),
            digest(identity, bundle.form),
        )
        summary = Summary(n_omitted=summary.n_omitted, single=summary.single)
    of_batches = None
    if kept := bundle.replicates:
        of_batches = BatchHeader(kept.count - 1, kept.wanted, list(bundle.members.cells))
    header = Header(
        bundle.kind,
        bundle.orders,
        layout,
        bundle.variables,
        bundle.layout.block_size,
        bundle.error_method,
        summary,
        fingerprint=None,
        id=uuid.uuid4().hex,
        stack=stack,
        pairwise=bundle.pairwise,
        has_counts=bool(bundle.counts),
        scaling=bundle.origin.scaling if stack else None,
        batches=of_batches,
    )
    return replace(header, fingerprint=resuming.fingerprint(header, identity))


def _choose_target(
    location: Location,
    old: Header | None,
    new: Header,
    overwrite: bool,
    may_resume: Callable[[Location], Header | None],
) -> tuple[Location, Header | None]:
    """Give the place to write in, and the header of the work begun there, if any."""
    if old is None:
        return location, None
    if may_resume(location):
        return location, old
    staging = location.beside("new") if location.has_neighbours else None
    if staging and (begun := may_resume(staging)):
        return staging, begun
    if not overwrite and old.fingerprint is not None:
        raise ValueError(
            f"cannot resume {location}: it was begun with {resuming.difference(old, new)}, so its "
            "fingerprint differs. Pass overwrite=True (--overwrite) to replace it"
        )
    if staging:
        destination.remove(staging)
        return staging, None
    destination.clear(location, old)
    return location, None


def _write_blocks(
    session: Session,
    bundle: Bundle,
    target: Location,
    header: Header,
    missing: dict[str, list[Index]],
) -> dict[int, Floats]:
    """Write the missing blocks, and give each order's estimate of its loss to rounding."""
    create_arrays(target, header)
    nodes, of_batches = [], {}
    if bundle.replicates:
        batches.create_arrays(target, header)
        of_batches = batches.writes(target, header, bundle.replicates)
        nodes = [Node(of_batches[BATCH_TABLE], index) for index in missing[BATCH_TABLE]]
    for order in sorted({*bundle.values, *bundle.replicate_tensors}):
        parts = bundle.parts if order in bundle.values else {}
        tensors = {header.array_name(order, name): part[order] for name, part in parts.items()}
        writes: dict[str, Recipe] = {
            name: Write(target, header, name, tensor) for name, tensor in tensors.items()
        }
        if of_batches:
            writes[replicates_name(order)] = of_batches[replicates_name(order)]
        wanted = [Node(write, index) for name, write in writes.items() for index in missing[name]]
        nodes += sorted(wanted, key=lambda node: node.at)
    found = dict(session.results([*nodes, *bundle.losses.values()], "daskcum: computing"))
    return {order: found[loss] for order, loss in bundle.losses.items()}


def _fill(session: Session, bundle: Bundle, target: Location, header: Header) -> None:
    missing = None
    if read_id(target) == header.id:
        for key in damaged_keys(target, header, session):
            target.delete(key)
        missing = missing_blocks(target, header)
    if header.complete and missing is not None and not lacking(target, header, missing):
        checkpoints.remove(target)
        return
    destination.write_header(target, replace(header, complete=False))
    if missing is None:
        missing = {name: list(layout.indices()) for name, layout in header.parts().items()}
    elif target.folder:
        for key in filter(is_unfinished, target.keys("")):
            target.delete(key)

    losses = {}
    if bundle.is_stack:
        stacks.create_arrays(target, bundle, header.layout == "full")
        write = stacks.WriteBoxes(target, header, bundle)
        list(session.results([Node(write, k) for k in missing[BOXES]], "daskcum: computing"))
    else:
        losses = _write_blocks(session, bundle, target, header, missing)

    if read_id(target) != header.id or any(missing_blocks(target, header).values()):
        raise OSError(f"blocks are missing after writing: {unreachable(target, 'a worker')}")
    checkpoints.remove(target)
    target.consolidate(header.children() | header.array_names())
    destination.write_header(target, replace(header, complete=True, losses=losses))
