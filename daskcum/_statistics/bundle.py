"""The tensors of a result, with their kind, variables and summary: computed, lazy or stored."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from daskcum._engine.recipe import Node, Recipe, TensorRecipe
from daskcum._engine.session import results
from daskcum._engine.values import Computed, Constant, Known, known_value
from daskcum._hashing import digest
from daskcum._layout import Layout
from daskcum._planning.limits import check_memory
from daskcum._statistics.origin import Origin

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

    @property
    def layout(self) -> Layout:
        """The layout of the highest order."""
        return self.values[max(self.values)].layout

    @property
    def tensors(self) -> list[TensorRecipe]:
        return [*self.values.values(), *self.errors.values()]

    @property
    def nbytes(self) -> int:
        return sum(tensor.layout.nbytes for tensor in self.tensors)

    @property
    def recipes(self) -> list[Recipe]:
        return [self.summary.recipe, *self.tensors]

    @property
    def lazy(self) -> bool:
        return not all(isinstance(recipe, Known) for recipe in self.recipes)

    @property
    def form(self) -> tuple[Any, ...]:
        """What tells this result from others of the same origin."""
        return self.kind, tuple(self.values), self.variables, self.error_method

    @property
    def token(self) -> str:
        """Equal for results that are made in the same way from the same samples."""
        summary = known_value(self.summary)
        samples = digest(summary.fingerprint, summary.n_omitted) if summary else self.origin.samples
        return digest(self.origin.identity(samples), self.form)

    def nodes(self) -> list[Node]:
        """List the summary, then the blocks; a block's errors follow it, as they share work."""
        nodes = [self.summary]
        for order, tensor in self.values.items():
            pair = [tensor, self.errors[order]] if self.errors else [tensor]
            nodes += [Node(each, index) for index in tensor.layout.indices() for each in pair]
        return nodes

    def only(self, order: int) -> TensorBundle:
        errors = {order: self.errors[order]} if self.errors else {}
        return replace(self, values={order: self.values[order]}, errors=errors)

    def without_errors(self) -> TensorBundle:
        return replace(self, errors={}, error_method=None)

    def map(self, function: Callable[[TensorRecipe], TensorRecipe]) -> TensorBundle:
        """Replace each tensor, of values and of errors."""
        return replace(
            self,
            values={order: function(tensor) for order, tensor in self.values.items()},
            errors={order: function(tensor) for order, tensor in self.errors.items()},
        )

    def filled(self, found: Mapping[Node, Any]) -> TensorBundle:
        """Replace the recipes with the values of their nodes."""

        def fill(tensor: TensorRecipe) -> TensorRecipe:
            return Computed(self.kind, tensor.layout, {n.at: found[n] for n in tensor.nodes()})

        return replace(self.map(fill), summary=Node(Constant("summary", found[self.summary])))

    def derive(self, step: str, *arguments: Any, **changes: Any) -> TensorBundle:
        """Describe the result of a further step. It has no errors."""
        return replace(self.without_errors(), origin=self.origin.then(step, *arguments), **changes)

    def check_fits(self, hint: str = "") -> None:
        remedy = f"keep it lazy (pass a dask array or a path), and write it with to_zarr.{hint}"
        check_memory(self.nbytes, "the result", remedy)

    def computed(self, label: str | None = "daskcum") -> TensorBundle:
        if not self.lazy:
            return self
        self.check_fits()
        return self.filled(dict(results(self.nodes(), label)))


def joint_origin(name: str, parts: Sequence[TensorBundle | float]) -> Origin:
    """Describe a result that is made of several others, and of plain numbers."""
    bundles = [part for part in parts if isinstance(part, TensorBundle)]
    tokens = (part.token if isinstance(part, TensorBundle) else part for part in parts)
    requests = ((part.origin.request, part.form) for part in bundles)
    return Origin(digest(name, *tokens), digest(*requests))


def check_all_orders(bundle: TensorBundle, action: str) -> None:
    if bundle.kind not in KINDS:
        raise ValueError(f"cannot {action} these tensors: they are not moments or cumulants")
    if list(bundle.values) != list(range(1, max(bundle.values) + 1)):
        raise ValueError(
            f"cannot {action} a result with only the orders {list(bundle.values)}: "
            "that needs every order from 1 up"
        )
