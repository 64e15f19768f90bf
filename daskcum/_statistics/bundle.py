"""The tensors of a result, with their kind, variables and summary: computed, lazy or stored."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.session import results
from daskcum._engine.values import Computed, Constant, Known, apply
from daskcum._layout import Layout
from daskcum._planning.limits import check_memory
from daskcum._statistics.summary import Summary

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
    token: str | None = None  #: equal for equal requests on one Dask collection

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
    def lazy(self) -> bool:
        return not all(isinstance(recipe, Known) for recipe in [*self.tensors, self.summary.recipe])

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
        return replace(self, errors={}, error_method=None, token=None)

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

        return self.map(fill).with_summary(found[self.summary])

    def with_summary(self, summary: Summary) -> TensorBundle:
        return replace(self, summary=Node(Constant("summary", summary)), token=None)

    def derive(self, *step: Any, **changes: Any) -> TensorBundle:
        """Describe the result of a further `step`. It has no errors unless they are given."""
        changes = {"errors": {}, "error_method": None, "token": None, **changes}
        if "summary" not in changes:
            changes["summary"] = apply("summary", Summary.derive, self.summary, *step)
        return replace(self, **changes)

    def check_fits(self, hint: str = "") -> None:
        remedy = f"keep it lazy (pass a dask array or a path), and write it with to_zarr.{hint}"
        check_memory(self.nbytes, "the result", remedy)

    def computed(self, label: str | None = "daskcum") -> TensorBundle:
        if not self.lazy:
            return self
        self.check_fits()
        return self.filled(dict(results(self.nodes(), label)))


def check_all_orders(bundle: TensorBundle, action: str) -> None:
    if bundle.kind not in KINDS:
        raise ValueError(f"cannot {action} these tensors: they are not moments or cumulants")
    if list(bundle.values) != list(range(1, max(bundle.values) + 1)):
        raise ValueError(
            f"cannot {action} a result with only the orders {list(bundle.values)}: "
            "that needs every order from 1 up"
        )
