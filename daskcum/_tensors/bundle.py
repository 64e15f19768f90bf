"""The tensors of a result, with their kind, variables and summary: computed, lazy or stored."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from daskcum._engine.recipe import Node, Recipe, TensorRecipe
from daskcum._engine.session import results
from daskcum._engine.values import Computed, Constant, Known, known_value
from daskcum._hashing import digest
from daskcum._layout import Layout
from daskcum._planning.limits import QUESTIONS, check_memory, check_whole, transposed_hint
from daskcum._tensors.origin import Origin

if TYPE_CHECKING:
    from daskcum._steps.source import Source

#: Results made from samples have one of these kinds. Any other tensor has kind "tensor".
KINDS = ("cumulant", "moment", "central_moment", "kstat")


@dataclass(frozen=True)
class TensorBundle:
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
        return sum(tensor.layout.nbytes for tensor in self.tensors)

    @property
    def recipes(self) -> list[Recipe]:
        losses = (loss.recipe for loss in self.losses.values())
        return [self.summary.recipe, *self.tensors, *losses, *filter(None, [self.second])]

    @property
    def lazy(self) -> bool:
        return not all(isinstance(recipe, Known) for recipe in self.recipes)

    @property
    def form(self) -> tuple[Any, ...]:
        """What tells these values from others of the same origin."""
        return self.kind, self.orders, self.variables

    @property
    def token(self) -> str:
        """Equal for results that are made in the same way from the same samples."""
        summary = known_value(self.summary)
        samples = digest(summary.fingerprint, summary.n_omitted) if summary else self.origin.samples
        return digest(self.origin.identity(samples), self.form, self.error_method)

    def blocks(self) -> list[Node]:
        """List the blocks. A block's errors or counts follow it, as they share work."""
        nodes = []
        for order, tensor in self.values.items():
            pair = [part[order] for part in self.parts.values()]
            nodes += [Node(each, index) for index in tensor.indices() for each in pair]
        return nodes

    def nodes(self) -> list[Node]:
        self.check_whole()
        second = self.second.nodes() if self.second else []
        return [self.summary, *second, *self.blocks(), *self.losses.values()]

    def only(self, order: int) -> TensorBundle:
        errors = {order: self.errors[order]} if self.errors else {}
        leans = order > 2 and self.kind in KINDS and leans_on_variance(self.kind, order)
        return replace(
            self,
            values={order: self.values[order]},
            errors=errors,
            counts={d: count for d, count in self.counts.items() if d == order},
            losses={d: loss for d, loss in self.losses.items() if d == order},
            second=self.order_two if leans else None,
        )

    def without_errors(self) -> TensorBundle:
        source = self.source and self.source.without_errors()
        return replace(self, errors={}, error_method=None, source=source)

    def only_errors(self) -> TensorBundle:
        """Give the errors as bare tensors. The caller names the step."""
        source = self.source and replace(self.source, of_errors=True)
        bare = self.without_errors()
        return replace(bare, kind="tensor", values=self.errors, second=None, source=source)

    def only_counts(self) -> TensorBundle:
        """Likewise for the counts."""
        return replace(
            self,
            kind="tensor",
            values=self.counts,
            counts={},
            second=None,
            losses={},
            pairwise=False,
        )

    def map(self, function: Callable[[TensorRecipe], TensorRecipe]) -> TensorBundle:
        """Replace each tensor, of values, errors and counts."""
        return replace(
            self,
            values={order: function(tensor) for order, tensor in self.values.items()},
            errors={order: function(tensor) for order, tensor in self.errors.items()},
            counts={order: function(tensor) for order, tensor in self.counts.items()},
            second=self.second and function(self.second),
            source=None,
        )

    def map_small(self, function: Callable[[Node], Node]) -> TensorBundle:
        """Replace the nodes that are no blocks."""
        losses = {order: function(loss) for order, loss in self.losses.items()}
        return replace(self, summary=function(self.summary), losses=losses)

    def filled(self, found: Mapping[Node, Any]) -> TensorBundle:
        """Replace the recipes with the values of their nodes."""

        def fill(tensor: TensorRecipe) -> TensorRecipe:
            return Computed(self.kind, tensor.layout, {n.at: found[n] for n in tensor.nodes()})

        return self.map(fill).map_small(lambda node: Node(Constant("known", found[node])))

    def derive(self, step: str, *arguments: Any, **changes: Any) -> TensorBundle:
        """Describe the result of a further step on the blocks. It has no errors."""
        origin = self.origin.then(step, *arguments)
        return replace(self.without_errors(), origin=origin, source=None, **changes)

    @property
    def _n_rows(self) -> float:
        return self.source.samples.n_rows if self.source else math.nan

    def check_whole(self) -> None:
        check_whole(self.layout, self._n_rows)

    def check_fits(self) -> None:
        self.check_whole()
        hint = transposed_hint(self.layout.n, self._n_rows)
        check_memory(self.nbytes, "the result", f"keep it lazy, and use to_zarr. {QUESTIONS}{hint}")

    def computed(self, label: str | None = "daskcum") -> TensorBundle:
        if not self.lazy:
            return self
        self.check_fits()
        return self.filled(dict(results(self.nodes(), label)))


def joint_origin(name: str, parts: Sequence[Any]) -> Origin:
    """Describe a result that is made of several others, and of plain numbers."""
    bundles = [part for part in parts if not isinstance(part, float)]
    tokens = (part if isinstance(part, float) else part.token for part in parts)
    requests = ((part.origin.request, part.form) for part in bundles)
    return Origin(digest(name, *tokens), digest(*requests))


def leans_on_variance(kind: str, order: int) -> bool:
    """Tell whether a diagonal entry can be far below the products that were summed for it."""
    return kind == "tensor" or order % 2 == 1 or (order > 2 and kind in ("cumulant", "kstat"))


def check_orders(bundle: TensorBundle, action: str, needed: Iterable[int] | None = None) -> None:
    check_kind_and_orders(bundle.kind, bundle.orders, action, needed)


def check_kind_and_orders(
    kind: str, orders: Sequence[int], action: str, needed: Iterable[int] | None = None
) -> None:
    """Refuse a result that lacks some orders; by default, any from two to its highest."""
    if kind not in KINDS:
        raise ValueError(f"cannot {action} these tensors: they are not moments or cumulants")
    needed = range(2, max(orders) + 1) if needed is None else needed
    if absent := [order for order in needed if order not in orders]:
        raise ValueError(
            f"cannot {action} a result with only the orders {list(orders)}: "
            f"that needs order {', '.join(map(str, absent))} too"
        )


def check_shared_rows(bundle: TensorBundle, action: str) -> None:
    if bundle.pairwise:
        raise ValueError(
            f"cannot {action} a pairwise result: each of its entries has its own rows and means, "
            "so they describe no one set of samples. Estimate what you need from the data, such as "
            "cumulants or central moments, or pass nan_policy='omit' to the estimator"
        )


def check_mean(bundle: TensorBundle, action: str) -> None:
    if not bundle.has_mean:
        raise ValueError(f"cannot {action} without the mean: pass mean= to from_tensors")
