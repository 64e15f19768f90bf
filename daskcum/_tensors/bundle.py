"""The tensors of a result, with their kind, variables and summary: computed, lazy or stored.

A single result is a stack of shape ``()``. In any other, the recipes are those for one box of
members, whose blocks have a lane for each: see `_engine.boxes`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from dask.utils import parse_bytes
from numpy.typing import NDArray

from daskcum._algebra.polynomial import ByOrder
from daskcum._config import setting
from daskcum._engine.boxes import (
    AdoptedBoxes,
    Boxes,
    GivenArrays,
    InBox,
    KnownBoxes,
    Slot,
    TensorInBox,
    each_box,
    is_known,
    whole_block,
)
from daskcum._engine.graphs import Adopted, AdoptedTensor
from daskcum._engine.recipe import Key, Node, Recipe, TensorRecipe
from daskcum._engine.session import Session, results
from daskcum._engine.values import Computed, Constant, known_value
from daskcum._hashing import digest
from daskcum._layout import Layout
from daskcum._planning.boxes import Grid, member_values
from daskcum._planning.limits import (
    QUESTIONS,
    check_members,
    check_memory,
    check_whole,
    transposed_hint,
)
from daskcum._refusals import Refusal
from daskcum._samples.source import Source
from daskcum._tensors.origin import Origin

T = TypeVar("T")

#: Results made from samples have one of these kinds. Any other tensor has kind "tensor".
KINDS = ("cumulant", "moment", "central_moment", "kstat")

SUMMARY, BATCHES = Slot("summary"), Slot("batches")


@dataclass(frozen=True, eq=False)
class Members:
    """How the members of a stack are laid out, and what they share."""

    dims: tuple[str, ...] = ()
    coords: Any = None  #: an `xarray.Dataset` of the coordinates
    grid: Grid = field(default_factory=lambda: Grid((), ()))
    #: Its value is the `Summary` of all their samples, of which the counts mean nothing.
    overall: Node | None = None
    min_samples: int = 1
    overlapping: bool = False  #: whether its windows overlap or decay
    one_order: bool = False  #: whether each is a tensor, and no set
    block_size: int | None = None  #: of one that is taken out, if the user chose it
    #: The dimensions of cells, along which the members have their values in the same rows.
    cells: tuple[str, ...] = ()

    @property
    def form(self) -> tuple[Any, ...]:
        if not self.dims:
            return ()
        labels = (_label_token(name, each) for name, each in self.coords.variables.items())
        return self.dims, self.min_samples, *labels


def _label_token(name: str, variable: Any) -> str:
    values = variable.to_numpy()
    content = values.tolist() if values.dtype.kind in "OT" else values.flatten().view("u1")
    return digest(name, variable.dims, str(variable.dtype), content)


@dataclass(frozen=True)
class Replicates:
    """The estimates from all the samples, then without each batch, as the first axis of lanes."""

    #: By order. Whatever the kind, order one is each one's mean less that of all the samples.
    tensors: ByOrder
    batches: Node  #: its value is the table of the `Batches`
    wanted: bool = False  #: whether they are kept at any size, as their number was asked for

    @property
    def count(self) -> int:
        return next(iter(self.tensors.values())).replicates

    @property
    def nbytes(self) -> int:
        """The size in bytes of one member's replicates."""
        return self.count * sum(tensor.layout.nbytes for tensor in self.tensors.values())

    def map(self, function: Callable[[TensorRecipe], TensorRecipe]) -> Replicates:
        return replace(self, tensors={d: function(tensor) for d, tensor in self.tensors.items()})

    def may_keep(self, nbytes: float) -> bool:
        return self.wanted or nbytes <= most_bytes_of_batches()


def replicated_orders(kind: str, orders: Collection[int]) -> list[int]:
    """List the orders to keep replicates of. A covariance also needs the means, to merge."""
    return [1, 2] if kind in KINDS and list(orders) == [2] else list(orders)


def most_bytes_of_batches() -> float:
    given = setting("batches-size")
    try:
        return float(given if isinstance(given, float) else parse_bytes(given))
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"daskcum.batches-size must be a size such as '64 MiB', not {given!r}"
        ) from None


@dataclass(frozen=True)
class Bundle:
    kind: str
    variables: tuple[str, ...]
    values: Mapping[int, TensorRecipe]  #: by order, ascending, all with one block size
    summary: Node  #: its value is a `Summary`
    errors: Mapping[int, TensorRecipe] = field(default_factory=dict)
    error_method: str | None = None
    n_samples: int | None = None  #: if known without the summary
    origin: Origin = field(default_factory=Origin)
    has_mean: bool = True  #: false for a set of given tensors that lacks it
    #: By order, each variable's relative error, if a step has raised it. See `rounding`.
    losses: Mapping[int, Node] = field(default_factory=dict)
    #: Order two, kept beside a lone tensor whose own entries do not tell its magnitude.
    second: TensorRecipe | None = None
    #: The samples and the steps since, while a lazy result can still move down to them.
    source: Source | None = None
    #: Whether each entry has its own rows; and their numbers, if they are kept.
    pairwise: bool = False
    counts: Mapping[int, TensorRecipe] = field(default_factory=dict)
    members: Members = field(default_factory=Members)
    #: The moments of members whose values are NaN for want of rows, so that they still merge.
    withheld: Mapping[int, TensorRecipe] = field(default_factory=dict)
    #: What gives the errors of a further step, if it is kept.
    replicates: Replicates | None = None

    @property
    def is_stack(self) -> bool:
        return self.members.overall is not None

    @property
    def overall(self) -> Node:
        """The summary that has the fingerprint."""
        return self.members.overall or self.summary

    @property
    def layout(self) -> Layout:
        """The layout of the highest order."""
        return self.values[max(self.values)].layout

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(self.values)

    @property
    def parts(self) -> dict[str, Mapping[int, TensorRecipe]]:
        """The values, and whatever else there is for each entry."""
        found = {"value": self.values, "stderr": self.errors, "count": self.counts}
        return {name: tensors for name, tensors in found.items() if tensors}

    @property
    def tensors(self) -> list[TensorRecipe]:
        return [tensor for part in self.parts.values() for tensor in part.values()]

    @property
    def order_two(self) -> TensorRecipe | None:
        return self.values.get(2, self.second)

    @property
    def nbytes(self) -> int:
        return self.members.grid.size * sum(tensor.layout.nbytes for tensor in self.tensors)

    @property
    def replicate_bytes(self) -> int:
        return self.members.grid.size * self.replicates.nbytes if self.replicates else 0

    @property
    def replicate_tensors(self) -> ByOrder:
        return self.replicates.tensors if self.replicates else {}

    @property
    def _batch_nodes(self) -> list[Node]:
        return [self.replicates.batches] if self.replicates else []

    def slots(self) -> dict[Slot, Node]:
        """Return the node for each slot in a box of a stack."""
        parts = {**self.parts, "withheld": self.withheld, "replicates": self.replicate_tensors}
        blocks = {Slot(part, d): whole_block(t) for part in parts for d, t in parts[part].items()}
        losses = {Slot("rounding", order): loss for order, loss in self.losses.items()}
        batches = {BATCHES: self.replicates.batches} if self.replicates else {}
        return {SUMMARY: self.summary, **blocks, **losses, **batches}

    @cached_property
    def boxes(self) -> Boxes:
        return each_box(self.members.grid, self.slots())

    def in_boxes(self, boxes: Boxes, **members: Any) -> Bundle:
        """Return a copy that reads its `slots` from `boxes`, with changed fields of `members`."""

        def placeholders(part: str, tensors: ByOrder) -> ByOrder:
            return {
                d: TensorInBox(boxes, Slot(part, d), tensor.layout, tensor.replicates)
                for d, tensor in tensors.items()
            }

        replicates = self.replicates and replace(
            self.replicates,
            tensors=placeholders("replicates", self.replicates.tensors),
            batches=Node(InBox(boxes, BATCHES)),
        )
        return replace(
            self,
            replicates=replicates,
            values=placeholders("value", self.values),
            errors=placeholders("stderr", self.errors),
            counts=placeholders("count", self.counts),
            withheld=placeholders("withheld", self.withheld),
            summary=Node(InBox(boxes, SUMMARY)),
            losses={order: Node(InBox(boxes, Slot("rounding", order))) for order in self.losses},
            members=replace(self.members, grid=boxes.grid, **members),
            source=None,
        )

    @property
    def _own_recipes(self) -> list[Recipe]:
        small = [self.summary, *self.losses.values(), *self._batch_nodes]
        tensors = [*self.tensors, *self.replicate_tensors.values(), *filter(None, [self.second])]
        return [*(node.recipe for node in small), *tensors]

    @property
    def recipes(self) -> list[Recipe]:
        """The recipes of its `nodes`."""
        return [self.overall.recipe, self.boxes] if self.is_stack else self._own_recipes

    @property
    def lazy(self) -> bool:
        return not all(map(is_known, self._own_recipes))

    @property
    def form(self) -> tuple[Any, ...]:
        """The kind, orders, variables and members, which distinguish results of one origin."""
        return self.kind, self.orders, self.variables, *self.members.form

    @property
    def token(self) -> str:
        """Equal for results that are made in the same way from the same samples."""
        summary = known_value(self.overall)
        samples = digest(summary.fingerprint, summary.n_omitted) if summary else self.origin.samples
        return digest(self.origin.identity(samples), self.form, self.error_method)

    def blocks(self) -> list[Node]:
        """List the blocks. A block's errors, counts and replicates follow it: they share work."""
        nodes, parts = [], [*self.parts.values(), self.replicate_tensors]
        for order, tensor in {**self.replicate_tensors, **self.values}.items():
            alike = [part[order] for part in parts if order in part]
            nodes += [Node(each, index) for index in tensor.indices() for each in alike]
        return nodes

    def nodes(self) -> list[Node]:
        self.check_whole()
        if self.is_stack:
            return [self.overall, *self.boxes.nodes()]
        second = self.second.nodes() if self.second else []
        return [self.summary, *second, *self.blocks(), *self.losses.values(), *self._batch_nodes]

    def _with_orders(self, orders: Collection[int]) -> Bundle:
        def chosen(by_order: Mapping[int, T], kept: Collection[int] = orders) -> dict[int, T]:
            return {order: each for order, each in by_order.items() if order in kept}

        replicates = chosen(self.replicate_tensors, replicated_orders(self.kind, orders))
        return replace(
            self,
            values=chosen(self.values),
            errors=chosen(self.errors),
            counts=chosen(self.counts),
            losses=chosen(self.losses),
            withheld=chosen(self.withheld),
            replicates=self.replicates and replace(self.replicates, tensors=replicates),
        )

    def up_to(self, order: int) -> Bundle:
        return self._with_orders(range(order + 1))

    def only(self, order: int) -> Bundle:
        leans = order > 2 and self.kind in KINDS and leans_on_variance(self.kind, order)
        return replace(
            self._with_orders([order]),
            second=self.order_two if leans and not self.is_stack else None,
            withheld={},
            members=replace(self.members, one_order=True),
        )

    def without_errors(self) -> Bundle:
        source = self.source and self.source.without_errors()
        return replace(self, errors={}, error_method=None, replicates=None, source=source)

    def without_replicates(self) -> Bundle:
        return replace(self, replicates=None) if self.replicates else self

    def with_replicates_wanted(self) -> Bundle:
        return replace(self, replicates=self.replicates and replace(self.replicates, wanted=True))

    def to_keep(self) -> Bundle:
        """Drop the replicates if they exceed the size limit and were not explicitly requested."""
        if self.replicates and not self.replicates.may_keep(self.replicate_bytes):
            return self.without_replicates()
        return self

    def only_part(self, part: str) -> Bundle:
        """Give the errors or the counts as bare tensors. The caller names the step."""
        if part == "value":
            return self
        return replace(
            self.without_errors(),
            kind="tensor",
            values=self.parts[part],
            counts={},
            withheld={},
            second=None,
            losses=self.losses if part == "stderr" else {},
            pairwise=False,
            source=self.source and replace(self.source, part=part),
        )

    def map(
        self,
        function: Callable[[TensorRecipe], TensorRecipe],
        small: Callable[[Node], Node] = lambda node: node,
    ) -> Bundle:
        """Apply `function` to each tensor, and `small` to the summary, losses and batch table."""
        replicates = self.replicates and replace(
            self.replicates.map(function), batches=small(self.replicates.batches)
        )
        return replace(
            self,
            values={order: function(tensor) for order, tensor in self.values.items()},
            errors={order: function(tensor) for order, tensor in self.errors.items()},
            counts={order: function(tensor) for order, tensor in self.counts.items()},
            withheld={order: function(tensor) for order, tensor in self.withheld.items()},
            second=self.second and function(self.second),
            replicates=replicates,
            summary=small(self.summary),
            losses={order: small(loss) for order, loss in self.losses.items()},
            source=None,
        )

    def adopted(self, graph: Mapping[Key, Any], rename: Mapping[str, str]) -> Bundle:
        """Point at the keys of a graph that Dask has rewritten, in place of the recipes."""

        def name(recipe: Recipe) -> str:
            return rename.get(recipe.name, recipe.name)

        def small(node: Node) -> Node:
            return Node(Adopted(name(node.recipe), graph))

        if self.is_stack:
            boxes = AdoptedBoxes(name(self.boxes), graph, self.members.grid)
            return self.in_boxes(boxes, overall=small(self.overall))
        return self.map(lambda t: AdoptedTensor(name(t), graph, t), small)

    def filled(self, values: Mapping[Node, Any]) -> Bundle:
        """Replace the recipes with the values of their nodes."""

        def small(node: Node) -> Node:
            return Node(Constant("known", values[node]))

        def fill(tensor: TensorRecipe) -> TensorRecipe:
            blocks = {index: values[Node(tensor, index)] for index in tensor.layout.indices()}
            return Computed(self.kind, tensor.layout, blocks, tensor.replicates)

        if self.is_stack:
            boxes = {node.at: values[node] for node in self.boxes.nodes()}
            return self.in_boxes(KnownBoxes(self.members.grid, boxes), overall=small(self.overall))
        return self.map(fill, small)

    def given_arrays(self) -> GivenArrays:
        return GivenArrays(self.members.grid if self.is_stack else None)

    def gathered(self, node: Node, size: int) -> dict[str, NDArray[Any]]:
        """Compute a node that gives named arrays, of about `size` numbers in all, for each member.

        The dimensions of a stack take the place of their lanes.
        """
        if not self.is_stack:
            return dict(Session().value(node, "daskcum"))
        grid, slot = self.members.grid, Slot("arrays")
        check_memory(8 * grid.size * size, "the array", "choose members with sel(), or use to_zarr")
        out: dict[str, NDArray[Any]] = {}
        for box_node, box in results(each_box(grid, {slot: node}, "pick").nodes(), "daskcum"):
            for name, array in box[slot].items():
                if name not in out:
                    out[name] = np.empty((*grid.shape, *array.shape[1:]), array.dtype)
                part = out[name][grid.slices(box_node.at)]
                part[...] = array.reshape(part.shape)
        return out

    def derive(self, step: str, *arguments: Any, **changes: Any) -> Bundle:
        """Describe the result of a further step on the blocks. It has no errors."""
        origin = self.origin.then(step, *arguments)
        return replace(self.without_errors(), origin=origin, source=None, **changes)

    @property
    def _n_rows(self) -> float:
        return self.source.samples.n_rows if self.source else math.nan

    def check_whole(self) -> None:
        check_whole(self.layout, self._n_rows)
        if self.is_stack:
            check_members(self.members.grid.size, 8 * member_values(self.layout))

    def check_fits(self) -> None:
        self.check_whole()
        if self.is_stack:
            remedy = "keep it lazy (lazy=True), and use to_zarr, entry, diagonal or describe"
            check_memory(self.nbytes, f"a stack of {self.members.grid.size:,} members", remedy)
        hint = transposed_hint(self.layout.n, self._n_rows)
        check_memory(self.nbytes, "the result", f"keep it lazy, and use to_zarr. {QUESTIONS}{hint}")
        remedy = "take fewer variables or members first, or fewer batches="
        check_memory(self.nbytes + self.replicate_bytes, "the result with its batches", remedy)

    def computed(self, label: str | None = "daskcum") -> Bundle:
        if not self.lazy:
            return self
        kept = self.to_keep()
        kept.check_fits()
        return kept.filled(dict(results(kept.nodes(), label)))


def joint_origin(name: str, parts: Sequence[Any]) -> Origin:
    """Describe a result that is made of several others, and of plain numbers."""
    bundles = [part for part in parts if not isinstance(part, float)]
    tokens = (part if isinstance(part, float) else part.token for part in parts)
    requests = ((part.origin.request, part.form) for part in bundles)
    return Origin(digest(name, *tokens), digest(*requests))


def leans_on_variance(kind: str, order: int) -> bool:
    """Return whether an entry's scale needs the variances, as the diagonal may cancel to near 0."""
    return kind == "tensor" or order % 2 == 1 or (order > 2 and kind in ("cumulant", "kstat"))


def check_orders(bundle: Bundle, action: str, needed: Iterable[int] | None = None) -> None:
    """Refuse a result that lacks some orders; by default, any from two to its highest."""
    kind, orders = bundle.kind, bundle.orders
    if kind not in KINDS:
        raise ValueError(f"cannot {action} these tensors: they are not moments or cumulants")
    needed = range(2, max(orders) + 1) if needed is None else needed
    if absent := [order for order in needed if order not in orders]:
        raise ValueError(
            f"cannot {action} a result with only the orders {list(orders)}: "
            f"that needs order {', '.join(map(str, absent))} too"
        )


def check_shared_rows(bundle: Bundle, refusal: Refusal, action: str) -> None:
    if bundle.pairwise:
        raise refusal.error(f"{action} a pairwise result")


def check_mean(bundle: Bundle, action: str) -> None:
    if not bundle.has_mean:
        raise ValueError(f"cannot {action} without the mean: pass mean= to from_tensors")
