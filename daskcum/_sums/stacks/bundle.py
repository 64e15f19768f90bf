"""The batches of a stack, with its kind, variables and labels: computed, lazy or stored."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from daskcum._engine.recipe import Call, Keep, Node, Recipe
from daskcum._engine.session import results
from daskcum._engine.values import Constant, Known, known_value
from daskcum._hashing import digest
from daskcum._layout import Index, n_unique
from daskcum._planning.batches import Grid, member_values
from daskcum._planning.limits import check_memory
from daskcum._sums.stacks.members import COUNTS, Form, Members
from daskcum._tensors.origin import Origin


class Batches(Recipe):
    """A recipe for each batch of a grid. Making one takes about `nbytes` for each member."""

    def __init__(self, label: str, grid: Grid, nbytes: float) -> None:
        super().__init__(label)
        self.grid, self.nbytes, self.n_nodes, self.keep = grid, nbytes, grid.n_blocks, Keep.NEVER

    def footprint(self, index: Index, threads: int) -> int:
        return int(self.nbytes * math.prod(self.grid.box))

    def only(self, *names: str) -> Batches:
        """Give batches with at least these arrays, and no more work than they need."""
        return self


class Mapped(Batches):
    """A function of constants, small nodes and the like batches of stacks."""

    def __init__(
        self, label: str, grid: Grid, nbytes: float, function: Callable[..., Any], *arguments: Any
    ) -> None:
        super().__init__(label, grid, nbytes)
        self.function, self.arguments = function, arguments

    def call(self, index: Index) -> Call:
        batches = (Node(a, index) if isinstance(a, Recipe) else a for a in self.arguments)
        return self.function, *batches


class KnownBatches(Known):
    def __init__(self, batches: Mapping[Index, Members]) -> None:
        super().__init__("stack")
        self.values, self.n_nodes, self.keep = batches, len(batches), Keep.NEVER


def _label_token(name: str, variable: Any) -> str:
    values = variable.to_numpy()
    content = values.tolist() if values.dtype.kind in "OT" else values.flatten().view("u1")
    return digest(name, variable.dims, str(variable.dtype), content)


@dataclass(frozen=True, eq=False)
class StackBundle:
    kind: str
    variables: tuple[str, ...]
    orders: tuple[int, ...]
    dims: tuple[str, ...]
    coords: Any  #: an `xarray.Dataset` of the coordinates
    grid: Grid
    batches: Recipe
    summary: Node  #: its value is a `Summary`, of which only the fingerprint counts
    error_method: str | None = None
    origin: Origin = field(default_factory=Origin)
    min_samples: int = 1
    overlapping: bool = False  #: whether its windows overlap or decay
    lone: bool = False  #: whether its members are single tensors
    has_losses: bool = False  #: whether a step may have lost digits
    block_size: int | None = None  #: of its members, if the user chose one

    @property
    def member_form(self) -> Form:
        return Form(self.kind, len(self.variables), max(self.orders), self.min_samples)

    @property
    def member_bytes(self) -> int:
        copies = 2 if self.error_method else 1
        return 8 * copies * member_values(len(self.variables), max(self.orders))

    @property
    def nbytes(self) -> int:
        """The bytes of the unique entries, and of any errors."""
        sizes = (n_unique(len(self.variables), order) for order in self.orders)
        return 8 * self.grid.size * sum(sizes) * (2 if self.error_method else 1)

    def arrays(self) -> dict[str, tuple[int, ...]]:
        """Give the arrays that a batch can have, and each one's shape for one member."""
        n, higher = len(self.variables), [order for order in self.orders if order > 1]
        prefixes = ["value", "stderr"] if self.error_method else ["value"]
        shapes: dict[str, tuple[int, ...]] = {
            f"{prefix}_{d}": (n_unique(n, d),) for d in self.orders for prefix in prefixes
        }
        shapes |= dict.fromkeys(COUNTS, ()) | dict.fromkeys(["mean", "mean_remainder"], (n,))
        if (
            (self.kind == "kstat" or self.min_samples > 1)
            and self.kind != "tensor"
            and not self.lone
        ):
            shapes |= {f"held_{d}": (n_unique(n, d),) for d in higher}
        return shapes | {f"rounding_{d}": (n,) for d in higher if self.has_losses}

    @property
    def recipes(self) -> list[Recipe]:
        return [self.summary.recipe, self.batches]

    @property
    def lazy(self) -> bool:
        return not isinstance(self.batches, Known)

    @property
    def form(self) -> tuple[Any, ...]:
        """What tells these values from others of the same origin."""
        labels = (_label_token(name, each) for name, each in self.coords.variables.items())
        return self.kind, self.orders, self.variables, self.dims, self.min_samples, *labels

    @property
    def token(self) -> str:
        summary = known_value(self.summary)
        samples = summary.fingerprint if summary else self.origin.samples
        return digest(self.origin.identity(samples), self.form, self.error_method)

    def nodes(self) -> list[Node]:
        return [self.summary, *(Node(self.batches, index) for index in self.grid.indices())]

    def map(self, function: Callable[..., Any]) -> StackBundle:
        """Replace each tensor, of which a stack has none."""
        return self

    def map_small(self, function: Callable[[Node], Node]) -> StackBundle:
        batches = copy.copy(function(Node(self.batches)).recipe)
        batches.n_nodes = self.grid.n_blocks
        return replace(self, summary=function(self.summary), batches=batches)

    def then(
        self, label: str, function: Callable[..., Members], *arguments: Any, **changes: Any
    ) -> StackBundle:
        """Apply a function to each batch, which it takes last."""
        changed = replace(self, **changes)
        nbytes = 4 * max(self.member_bytes, changed.member_bytes)
        batches = Mapped(label, self.grid, nbytes, function, *arguments, self.batches)
        return replace(changed, batches=batches)

    def only(self, *names: str) -> Recipe:
        return self.batches.only(*names) if isinstance(self.batches, Batches) else self.batches

    def filled(self, found: Mapping[Node, Any]) -> StackBundle:
        batches = KnownBatches({node.at: found[node] for node in self.nodes()[1:]})
        return replace(self, batches=batches, summary=Node(Constant("known", found[self.summary])))

    def check_fits(self) -> None:
        remedy = "keep it lazy (lazy=True), and use to_zarr, entry or diagonal"
        check_memory(
            self.grid.size * self.member_bytes, f"a stack of {self.grid.size:,} members", remedy
        )

    def computed(self, label: str | None = "daskcum") -> StackBundle:
        if not self.lazy:
            return self
        self.check_fits()
        return self.filled(dict(results(self.nodes(), label)))

    def each_batch(self, recipe: Recipe, label: str = "daskcum") -> Iterable[tuple[Index, Any]]:
        """Iterate over the values of a recipe on this grid, with only a wave of them in memory."""
        nodes = [Node(recipe, index) for index in self.grid.indices()]
        return ((node.at, value) for node, value in results(nodes, label))
