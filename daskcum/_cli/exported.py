"""One order of a stored result, a block or a box at a time: as rows, or as dense regions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from daskcum._algebra.subtensor import reblock
from daskcum._engine.boxes import Slot
from daskcum._engine.session import results
from daskcum._engine.values import known_value
from daskcum._kernels.positions import gather
from daskcum._layout import Floats, Index, Layout, dimension_names, unrank
from daskcum._planning.sizes import default_layout
from daskcum._results.stack_arrays import member_labels
from daskcum._store.chunks import permutations
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.dataset import check_free

_TABLE_ROWS = 2**19
_REGION_VALUES = 2**22
_LABEL = "daskcum: exporting"

Region = tuple[slice, ...]


def _regions(spans: Sequence[range], most: int) -> Iterator[list[range]]:
    """Split a block into regions of at most `most` values, along its leading modes only.

    That gives each region long contiguous runs in the file.
    """
    width = max(map(len, spans))
    whole = max(k for k in range(len(spans) + 1) if width**k <= max(1, most))
    cut = [[range(i, i + 1) for i in span] for span in spans[: len(spans) - whole]]
    return ([*leading, *spans[len(leading) :]] for leading in itertools.product(*cut))


def _slices(axes: Sequence[range]) -> Region:
    return tuple(slice(axis.start, axis.stop) for axis in axes)


class Exported:
    def __init__(self, bundle: Bundle, layout: Layout) -> None:
        self.kind, self.variables, self.layout = bundle.kind, bundle.variables, layout
        self.columns = list(bundle.parts)
        self.recipes = bundle.recipes
        #: The dimensions before the modes, their encoded labels, and any count of all samples.
        self.sizes: dict[str, int] = {}
        self.coords: dict[str, Any] = {}
        self.n_samples: int | None = None

    def tables(self, text: Callable[[str], str]) -> Iterator[Any]:
        """Yield Arrow tables with a row for each unique entry. `text` escapes names and labels."""
        raise NotImplementedError

    def regions(self) -> Iterator[tuple[Region, list[Floats]]]:
        """Give each region of the dense values, with that of any errors."""
        raise NotImplementedError

    def _entries(self, names: Any, index: Index, places: Any) -> dict[str, Any]:
        indices = self.layout.variables(index)[unrank(self.layout.factors(index), places)]
        return dict(zip(dimension_names(len(index)), map(names.take, indices.T), strict=True))


class ExportedTensor(Exported):
    def __init__(self, bundle: Bundle) -> None:
        layout = default_layout(bundle.layout.n, bundle.layout.order)
        super().__init__(bundle, layout)
        self.bundle = bundle.without_replicates().map(
            lambda tensor: reblock(tensor, layout.block_size)
        )
        self.n_samples = known_value(bundle.summary).n_samples

    def _blocks(self) -> Iterator[tuple[Index, list[Floats]]]:
        found = results(self.bundle.blocks(), _LABEL)
        for together in zip(*[found] * len(self.columns), strict=True):
            yield together[0][0].at, [block for _, block in together]

    def tables(self, text: Callable[[str], str]) -> Iterator[Any]:
        names = pa.array(map(text, self.variables), pa.string())
        for index, blocks in self._blocks():
            for start in range(0, len(blocks[0]), _TABLE_ROWS):
                places = np.arange(start, min(start + _TABLE_ROWS, len(blocks[0])))
                values = {
                    name: each[places] for name, each in zip(self.columns, blocks, strict=True)
                }
                yield pa.table(self._entries(names, index, places) | values)

    def regions(self) -> Iterator[tuple[Region, list[Floats]]]:
        for index, blocks in self._blocks():
            for place in permutations(index):
                for axes in _regions([self.layout.span(j) for j in place], _REGION_VALUES):
                    wanted = list(map(np.array, axes))
                    yield _slices(axes), [gather(b, self.layout, index, wanted) for b in blocks]


class ExportedStack(Exported):
    def __init__(self, stack: Bundle) -> None:
        from daskcum._store.coordinates import encoded

        super().__init__(stack, stack.layout)
        check_free(stack, [*self.columns, *dimension_names(stack.layout.order)])
        self.stack, self.coords = stack, encoded(stack.members.coords)
        self.sizes = dict(zip(stack.members.dims, stack.members.grid.shape, strict=True))

    def _boxes(self) -> Iterator[tuple[Index, list[Floats]]]:
        """Give each box's arrays, as entries by members."""
        slots = [Slot(column, self.layout.order) for column in self.columns]
        for node, box in results(self.stack.boxes.only(slots).nodes(), _LABEL):
            yield node.at, [box[slot].T for slot in slots]

    def tables(self, text: Callable[[str], str]) -> Iterator[Any]:
        def written(labels: Any) -> Any:
            if labels.dtype.kind != "O":
                return pa.array(labels)
            return pa.array([text(str(label)) for label in labels], pa.string())

        names, whole = pa.array(map(text, self.variables), pa.string()), (0,) * self.layout.order
        for index, arrays in self._boxes():
            labels = {
                text(d): written(each)
                for d, each in member_labels(self.stack.members, index).items()
            }
            for start in range(0, arrays[0].size, _TABLE_ROWS):
                rows = np.arange(start, min(start + _TABLE_ROWS, arrays[0].size))
                members, places = np.divmod(rows, len(arrays[0]))
                table = {dim: each.take(members) for dim, each in labels.items()}
                values = {c: a[places, members] for c, a in zip(self.columns, arrays, strict=True)}
                yield pa.table(table | self._entries(names, whole, places) | values)

    def regions(self) -> Iterator[tuple[Region, list[Floats]]]:
        grid, layout = self.stack.members.grid, self.layout
        ranks = np.arange(layout.nbytes // 8, dtype=float)
        for index, arrays in self._boxes():
            most = _REGION_VALUES // arrays[0].shape[1]
            for axes in _regions([range(layout.n)] * layout.order, most):
                places = gather(ranks, layout, (0,) * layout.order, list(map(np.array, axes)))
                dense = (
                    a.T[:, places.astype(int)].reshape(*grid.extent(index), *places.shape)
                    for a in arrays
                )
                yield (*grid.slices(index), *_slices(axes)), list(dense)
