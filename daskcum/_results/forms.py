"""Take the numbers out of what a user's function gives, and put others into the same form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from daskcum._layout import Floats
from daskcum._tensors.bundle import Members


def _real(values: Any, given: Any) -> Floats:
    try:
        array = np.asanyarray(values)
    except ValueError:  # its parts have unlike shapes
        array = np.array(None)
    if array.dtype.kind not in "biuf" or (
        isinstance(given, Mapping) and not hasattr(given, "coords")
    ):
        raise TypeError(
            "the function must give real numbers: one, or an array, a Series, a frame, a "
            f"DataArray or a Dataset of them; but it gave {given!r:.80}"
        )
    return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))


class Form(ABC):
    """The shape and labels of a function's output. Its *numbers* are its values, flattened.

    If it is `by_member`, the stack's dimensions stay in front.
    """

    #: Whether it has all the dimensions of the stack, which then lead its numbers.
    by_member = False

    @abstractmethod
    def numbers(self, value: Any) -> Floats:
        """Flatten a value to its numbers. Raise if its shape or labels differ from the form's."""

    @abstractmethod
    def labelled(self, numbers: Floats) -> Any: ...

    def flat(self, numbers: Floats) -> Floats:
        """Flatten numbers in the order of the rows of `of_pairs`."""
        return numbers

    @abstractmethod
    def of_pairs(self, matrix: Floats) -> Any:
        """Label a matrix with a row and a column for each number."""

    @abstractmethod
    def _series(self, value: Any) -> Any: ...

    def table(self, columns: Mapping[str, Any]) -> str:
        import pandas as pd

        frame = pd.DataFrame({name: self._series(value) for name, value in columns.items()})
        return frame.to_string(index=len(frame) > 1, max_rows=20)

    @staticmethod
    def _check(same: bool, first: Any, other: Any) -> None:
        if not same:
            raise ValueError(
                "the function must give the same shape and labels, in the same order, each time, "
                f"but gave {first!r:.200} for all rows, and {other!r:.200} without a batch"
            )


class _Array(Form):
    def __init__(self, first: Any) -> None:
        self.first, self.shape = first, _real(first, first).shape

    def numbers(self, value: Any) -> Floats:
        array = _real(value, value)
        self._check(array.shape == self.shape, self.first, value)
        return array.ravel()

    def labelled(self, numbers: Floats) -> Any:
        return numbers.reshape(self.shape) if self.shape else numbers.item()

    def of_pairs(self, matrix: Floats) -> Any:
        return matrix.reshape(2 * self.shape) if self.shape else matrix.item()

    def _series(self, value: Any) -> Any:
        return np.ravel(value)


class _Pandas(Form):
    def __init__(self, first: Any, members: Members) -> None:
        self.first = first
        along = members.coords.indexes.get(members.dims[0]) if len(members.dims) == 1 else None
        self.by_member = (
            along is not None and (first.index.name,) == members.dims and along.equals(first.index)
        )

    def numbers(self, value: Any) -> Floats:
        same = type(value) is type(self.first) and all(
            mine.equals(theirs) for mine, theirs in zip(self.first.axes, value.axes, strict=True)
        )
        self._check(same, self.first, value)
        array = _real(value.infer_objects().to_numpy(), value)
        return array.reshape(len(array), -1) if self.by_member else array.ravel()

    def labelled(self, numbers: Floats) -> Any:
        name = {"name": self.first.name} if self.first.ndim == 1 else {}
        return type(self.first)(numbers.reshape(self.first.shape), *self.first.axes, **name)

    def flat(self, numbers: Floats) -> Floats:
        return numbers.ravel()

    def of_pairs(self, matrix: Floats) -> Any:
        import pandas as pd

        labels = self._series(self.first).index
        return pd.DataFrame(matrix, labels, labels)

    def _series(self, value: Any) -> Any:
        levels = list(range(value.axes[-1].nlevels))
        return value if value.ndim == 1 else value.stack(levels, future_stack=True)


class _Xarray(Form):
    """A `DataArray`, or a `Dataset` as one with a further dimension for its variables."""

    _OF_DATASET = "data_variable"

    def __init__(self, first: Any, members: Members) -> None:
        self.given, self.first = first, self._as_array(first)
        self.dims, own = self.first.dims, self.first.indexes
        self.by_member = bool(members.dims) and all(
            self.first.sizes.get(dim) == length
            and (dim not in own or own[dim].equals(members.coords.indexes.get(dim)))
            for dim, length in zip(members.dims, members.grid.shape, strict=True)
        )
        self.leading = members.dims if self.by_member else ()
        self.arranged = self.first.transpose(*self.leading, ...)

    def _as_array(self, value: Any) -> Any:
        return value.to_dataarray(self._OF_DATASET) if hasattr(value, "data_vars") else value

    def numbers(self, value: Any) -> Floats:
        self._check(type(value) is type(self.given), self.given, value)
        array = self._as_array(value)
        labels = (index.equals(array.indexes.get(dim)) for dim, index in self.first.indexes.items())
        self._check(array.sizes == self.first.sizes and all(labels), self.given, value)
        values = _real(array.transpose(*self.arranged.dims).to_numpy(), value)
        return values.reshape(*values.shape[: len(self.leading)], -1)

    def _array_of(self, numbers: Floats) -> Any:
        return self.arranged.copy(data=numbers.reshape(self.arranged.shape)).transpose(*self.dims)

    def labelled(self, numbers: Floats) -> Any:
        array = self._array_of(numbers)
        if self.first is self.given:
            return array
        dataset = array.to_dataset(self._OF_DATASET)
        for name, own in self.given.data_vars.items():  # those with fewer dimensions were repeated
            extra = {dim: 0 for dim in dataset[name].dims if dim not in own.dims}
            dataset[name] = dataset[name].isel(extra, drop=True).transpose(*own.dims)
        return dataset

    def flat(self, numbers: Floats) -> Floats:
        axes = [self.arranged.dims.index(dim) for dim in self.dims]
        return numbers.reshape(self.arranged.shape).transpose(axes).ravel()

    def of_pairs(self, matrix: Floats) -> Any:
        import xarray as xr

        labels = {dim: self.first[dim].to_numpy() for dim in self.dims if dim in self.first.coords}
        again = {f"{dim}_2": values for dim, values in labels.items()}
        dims = [*self.dims, *(f"{dim}_2" for dim in self.dims)]
        return xr.DataArray(matrix.reshape(2 * self.first.shape), labels | again, dims)

    def _series(self, value: Any) -> Any:
        array = self._as_array(value)
        return array.to_series() if array.ndim else np.ravel(array)


def form_of(value: Any, members: Members) -> tuple[Form, Floats]:
    """Give the form of a value, and its numbers."""
    form: Form
    if hasattr(value, "coords") and hasattr(value, "sizes"):
        form = _Xarray(value, members)
    elif hasattr(value, "axes"):
        form = _Pandas(value, members)
    else:
        form = _Array(value)
    return form, form.numbers(value)
