"""The options that the estimating functions share, and their checks."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict, TypeVar

from daskcum._inputs.loading import is_grouped, load, load_stack
from daskcum._inputs.options import Reading
from daskcum._kernels.jackknife import REPLICATES
from daskcum._planning.limits import check_block_size, check_order, whole_number
from daskcum._planning.sizes import default_layout, pairwise_layout, with_masks
from daskcum._samples.samples import Samples
from daskcum._samples.weighting import WEIGHT_TYPES
from daskcum._steps.estimate import Request
from daskcum._sums.stacks.estimate import Stacking

Function = TypeVar("Function", bound=Callable[..., Any])

NAN_POLICIES = ("raise", "omit", "propagate", "pairwise")
PRECISIONS = ("double", "single")
_WINDOWS = ("window", "step", "halflife")


class ReadOptions(TypedDict, total=False):
    dim: Any
    var: Any
    columns: Any
    na_values: Any
    sep: str | None
    decimal: str | None
    encoding: str | None
    header: bool | int | None
    skiprows: Any
    nrows: int | None
    comment: str | None
    names: Any
    table: int | None
    storage_options: Mapping[str, Any] | None
    lags: Any


class Options(ReadOptions, total=False):
    block_size: int | None
    weights: Any
    weight_type: str | None
    nan_policy: str
    errors: bool | Literal["bound"]
    lazy: bool
    precision: Literal["double", "single"]


class StackOptions(Options, total=False):
    by: Any
    keep: Any
    window: Any
    step: Any
    halflife: Any
    min_samples: int


_DEFAULTS = {
    "min_samples": 1,
    "nan_policy": "raise",
    "errors": False,
    "lazy": False,
    "precision": "double",
}


def spelled_out(options: Any) -> Callable[[Function], Function]:
    """Show each key of a TypedDict in the signature, in place of ``**options``."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        named = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_DEFAULTS.get(name))
            for name in options.__annotations__
        ]
        parameters = [*list(signature.parameters.values())[:-1], *named]
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return function

    return decorate


def check_names(given: Mapping[str, Any], options: Any) -> None:
    for name in given.keys() - options.__annotations__.keys():
        raise TypeError(
            f"unexpected keyword argument {name!r}; the options are "
            f"{', '.join(options.__annotations__)}"
        )


def _error_method(errors: Any, kind: str) -> str | None:
    if errors not in (False, True, None, "bound"):
        raise ValueError(f"errors must be True, False or 'bound', not {errors!r}")
    if errors == "bound" and kind != "moment":
        raise ValueError("errors='bound' is for raw moments only; pass errors=True")
    if not errors:
        return None
    return "bound" if errors == "bound" else "formula" if kind == "moment" else "jackknife"


def _weight_type(weight_type: Any, weights: Any, kind: str) -> str | None:
    if weight_type is None:
        return None
    if weight_type not in WEIGHT_TYPES:
        raise ValueError(f"weight_type must be 'counts' or 'relative', not {weight_type!r}")
    if weights is None:
        raise ValueError(f"weight_type={weight_type!r} needs weights= (--weights)")
    if weight_type == "relative" and kind == "kstat":
        raise ValueError("k-statistics need weights that are counts; use cumulants instead")
    return str(weight_type)


def _checked(
    kind: str, order: Any, options: Options
) -> tuple[Reading, int, Callable[[Samples], Request]]:
    """Give how to read the data, the order that must fit if it is in memory, and the request."""
    order = check_order(order)
    rest: dict[str, Any] = {**_DEFAULTS, **options}
    nan_policy, block_size = rest.pop("nan_policy"), rest.pop("block_size", None)
    if nan_policy not in NAN_POLICIES:
        raise ValueError(
            f"nan_policy must be 'raise', 'omit', 'propagate' or 'pairwise', not {nan_policy!r}"
        )
    if block_size is not None:
        block_size = whole_number(block_size, "block_size")
    method = _error_method(rest.pop("errors"), kind)
    weight_type = _weight_type(rest.pop("weight_type", None), rest.get("weights"), kind)
    if (lazy := rest.pop("lazy")) not in (True, False):
        raise TypeError(f"lazy must be True or False, not {lazy!r}")
    if (precision := rest.pop("precision")) not in PRECISIONS:
        raise ValueError(f"precision must be 'double' or 'single', not {precision!r}")
    if precision == "single" and method == "formula":
        raise ValueError(
            "the errors of raw moments are small differences, which need double precision; "
            "leave out precision= (--precision), or pass errors='bound' (--error-bound)"
        )
    if (pairwise := nan_policy == "pairwise") and (method or precision == "single"):
        other = "errors= (--errors)" if method else "precision='single' (--precision)"
        raise ValueError(f"nan_policy='pairwise' does not combine with {other}; 'omit' does")

    def request(samples: Samples) -> Request:
        n = len(samples.variables)
        layout = default_layout(n, order, REPLICATES if method == "jackknife" else 1)
        layout = pairwise_layout(n, order) if pairwise else layout
        if block_size is not None:
            layout = layout.with_block_size(block_size)
            check_block_size(with_masks(layout) if pairwise else layout)
        return Request(kind, layout, nan_policy, method, weight_type, precision == "single")

    window, _, halflife, _ = (rest.pop(name, None) for name in (*_WINDOWS, "min_samples"))
    windowed = window is not None or halflife is not None
    reading = Reading(**rest, keep_empty=pairwise or nan_policy == "propagate", windowed=windowed)
    return reading, 1 if lazy else order, request


def check_for_members(options: Options) -> None:
    if options.get("precision") == "single":
        raise ValueError(
            "groups, cells and windows are summed in double precision; "
            "leave out precision= (--precision)"
        )
    if options.get("nan_policy") == "pairwise":
        raise ValueError(
            "groups, cells and windows cannot be pairwise; pass nan_policy='omit' or 'propagate', "
            "or call the estimator on each one's rows"
        )


def prepare(data: Any, kind: str, order: Any, options: Options) -> tuple[Samples, Request]:
    """Check the arguments and open the data, for a single result."""
    check_names(options, Options)
    reading, fitting, request = _checked(kind, order, options)
    samples = load(data, reading, fitting)
    return samples, request(samples)


def prepare_any(
    data: Any, kind: str, order: Any, options: StackOptions
) -> tuple[Samples, Request, Stacking | None]:
    """Also find the members, if a stack is asked for."""
    check_names(options, StackOptions)
    reading, fitting, request = _checked(kind, order, options)
    window, step, halflife = (options.get(name) for name in _WINDOWS)
    least = whole_number(options.get("min_samples", 1), "min_samples", 0)
    if step is not None and not reading.windowed:
        raise ValueError("step= (--step) needs window= (--window) or halflife= (--halflife)")
    if reading.by is not None and reading.windowed:
        raise ValueError(
            "by= (--by) does not combine with window= (--window) or halflife= (--halflife)"
        )
    if halflife is not None and kind == "kstat":
        raise ValueError("k-statistics need counts of rows, so take no halflife; use cumulants")
    if reading.by is reading.keep is None and not reading.windowed and not is_grouped(data):
        if least != 1:
            raise ValueError("min_samples= (--min-samples) is for the members of a stack")
        samples = load(data, reading, fitting)
        return samples, request(samples), None
    check_for_members(options)
    samples, stacking = load_stack(data, reading, fitting, window, step, halflife)
    return samples, request(samples), stacking._replace(min_samples=max(least, 1))
