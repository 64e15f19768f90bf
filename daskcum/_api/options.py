"""The options that the estimating functions share, and their checks."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, TypedDict, TypeVar

from daskcum._inputs.loading import is_grouped, is_rolling, load, load_stack
from daskcum._inputs.options import Factors, Reading
from daskcum._planning.limits import check_block_size, check_order, whole_number
from daskcum._planning.sizes import default_layout, pairwise_layout, with_masks
from daskcum._refusals import (
    BOUND_OF_CENTRED,
    KSTATS_OF_SHARES,
    KSTATS_THAT_DECAY,
    PAIRWISE_RESIDUALS,
)
from daskcum._samples.grouping import Stacking
from daskcum._samples.samples import Samples
from daskcum._samples.weighting import WEIGHT_TYPES
from daskcum._sums.estimate import Request

Function = TypeVar("Function", bound=Callable[..., Any])

NAN_POLICIES = ("raise", "omit", "propagate", "pairwise")
PRECISIONS = ("double", "single")
DEFAULT_BATCHES, MOST_BATCHES = 32, 1024
_WINDOWS = ("window", "step", "halflife")


class DataOptions(TypedDict, total=False):
    dim: Any
    var: Any
    columns: Any
    na_values: Any
    masks: Any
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


class ReadOptions(DataOptions, total=False):
    lags: Any


class _SumOptions(ReadOptions, total=False):
    block_size: int | None
    weights: Any
    weight_type: str | None
    nan_policy: str
    errors: bool | Literal["bound"]
    batches: int | None
    lazy: bool
    precision: Literal["double", "single"]


class Options(_SumOptions, total=False):
    detrend: int | None


class ReturnsOptions(_SumOptions, total=False):
    """The options for a stack of returns, which cannot be detrended."""

    by: Any
    keep: Any
    window: Any
    step: Any
    halflife: Any
    min_samples: int


class StackOptions(Options, ReturnsOptions, total=False):
    pass


_DEFAULTS = {
    "min_samples": 1,
    "nan_policy": "raise",
    "errors": False,
    "lazy": False,
    "precision": "double",
}


def spelled_out(options: Any, **defaults: Any) -> Callable[[Function], Function]:
    """Show each key of a TypedDict in the signature, in place of ``**options``."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        own = _DEFAULTS | defaults
        named = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=own.get(name))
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


def check_nan_policy(nan_policy: Any) -> str:
    if nan_policy not in NAN_POLICIES:
        raise ValueError(
            f"nan_policy must be 'raise', 'omit', 'propagate' or 'pairwise', not {nan_policy!r}"
        )
    return str(nan_policy)


def batches_asked(batches: Any) -> tuple[int, bool | None]:
    """Return the number of batches, and whether to keep them; None leaves that to their size."""
    if batches is None or batches is False:
        return DEFAULT_BATCHES, batches
    return whole_number(batches, "batches", 2, MOST_BATCHES), True


def _error_method(errors: Any, kind: str, keep_batches: bool | None) -> str | None:
    if errors not in (False, True, None, "bound"):
        raise ValueError(f"errors must be True, False or 'bound', not {errors!r}")
    if errors == "bound" and kind != "moment":
        raise BOUND_OF_CENTRED.error()
    if errors == "bound" and keep_batches:
        raise ValueError(
            "errors='bound' and a number of batches= ask for two different errors: the formula's "
            "bound, and the jackknife's. Pass one of them"
        )
    if not errors and keep_batches is None:
        return None
    if errors == "bound":
        return "bound"
    return "formula" if kind == "moment" and not keep_batches else "jackknife"


def _weight_type(weight_type: Any, weights: Any, kind: str) -> str | None:
    if weight_type is None:
        return None
    if weight_type not in WEIGHT_TYPES:
        raise ValueError(f"weight_type must be 'counts' or 'relative', not {weight_type!r}")
    if weights is None:
        raise ValueError(f"weight_type={weight_type!r} needs weights= (--weights)")
    if weight_type == "relative" and kind == "kstat":
        raise KSTATS_OF_SHARES.error()
    return str(weight_type)


def _checked(
    kind: str, order: Any, options: Options
) -> tuple[Reading, int, Callable[[Samples], Request]]:
    """Check the options.

    Return how to read the data, the order that must fit if the data is in memory, and a function
    that makes the request from the samples.
    """
    order = check_order(order)
    rest: dict[str, Any] = {**_DEFAULTS, **options}
    nan_policy, block_size = check_nan_policy(rest.pop("nan_policy")), rest.pop("block_size", None)
    if block_size is not None:
        block_size = whole_number(block_size, "block_size")
    n_batches, keep_batches = batches_asked(rest.pop("batches", None))
    method = _error_method(rest.pop("errors"), kind, keep_batches)
    weight_type = _weight_type(rest.pop("weight_type", None), rest.get("weights"), kind)
    if (lazy := rest.pop("lazy")) not in (True, False):
        raise TypeError(f"lazy must be True or False, not {lazy!r}")
    if (precision := rest.pop("precision")) not in PRECISIONS:
        raise ValueError(f"precision must be 'double' or 'single', not {precision!r}")
    pairwise = nan_policy == "pairwise"
    min_samples = max(1, whole_number(rest.pop("min_samples"), "min_samples", 0))

    def request(samples: Samples) -> Request:
        n = len(samples.variables)
        choose = pairwise_layout if pairwise else default_layout
        layout = choose(n, order, n_batches + 1 if method == "jackknife" else 1)
        if block_size is not None:
            layout = layout.with_block_size(block_size)
            check_block_size(with_masks(layout) if pairwise else layout)
        return Request(
            kind,
            layout,
            nan_policy,
            method,
            weight_type,
            precision == "single",
            min_samples,
            n_batches if method else 0,
            keep_batches,
        )

    window, _, halflife = (rest.pop(name, None) for name in _WINDOWS)
    windowed = window is not None or halflife is not None
    reading = Reading(
        **rest,
        keep_empty=pairwise or nan_policy == "propagate",
        windowed=windowed,
        may_lack_weight=pairwise or nan_policy == "omit",
    )
    if reading.trend_degree is not None and (pairwise or method == "bound"):
        raise (PAIRWISE_RESIDUALS if pairwise else BOUND_OF_CENTRED).error()
    return reading, 1 if lazy else order, request


def prepare(data: Any, kind: str, order: Any, options: Options) -> tuple[Samples, Request]:
    """Check the arguments and open the data, for a single result."""
    check_names(options, Options)
    reading, fitting, request = _checked(kind, order, options)
    samples = load(data, reading, fitting)
    return samples, request(samples)


def _with_windows_of(rolling: Any, options: StackOptions) -> tuple[Any, StackOptions]:
    """Unpack a pandas window object into its data and the equivalent options."""
    from daskcum._inputs.stacking.rolling import unrolled  # pandas is slow to import

    frame, windows, min_periods, by, columns = unrolled(rolling)
    for name in (*_WINDOWS, *["by"] * bool(by)):
        if options.get(name) is not None:
            raise ValueError(f"data that is in windows already takes no {name}=")
    own: StackOptions = {**options, "window": windows, "halflife": windows.halflife}
    if by:
        own["by"] = by
    if options.get("columns") is None:
        own["columns"] = columns
    if options.get("min_samples", 1) in range(2, min_periods):
        raise ValueError(
            f"min_samples={options['min_samples']} is below the min_periods of these windows, "
            f"{min_periods}; give that to pandas in its place"
        )
    # Otherwise, each window of so many rows has them all.
    if options.get("nan_policy") in ("omit", "pairwise") or windows.need:
        own["min_samples"] = max(
            min_periods, whole_number(options.get("min_samples", 1), "min_samples", 0)
        )
    return frame, own


def prepare_any(
    data: Any, kind: str, order: Any, options: Any, factors: Factors | None = None
) -> tuple[Samples, Request, Stacking | None]:
    """Check the arguments and open the data, with the members if a stack is asked for."""
    check_names(options, StackOptions)
    if is_rolling(data):
        data, options = _with_windows_of(data, options)
    reading, fitting, request = _checked(kind, order, options)
    reading = replace(reading, factors=factors) if factors else reading
    window, step, halflife = (options.get(name) for name in _WINDOWS)
    if step is not None and not reading.windowed:
        raise ValueError("step= (--step) needs window= (--window) or halflife= (--halflife)")
    if halflife is not None and kind == "kstat":
        raise KSTATS_THAT_DECAY.error()
    if reading.by is reading.keep is None and not reading.windowed and not is_grouped(data):
        if options.get("min_samples", 1) != 1 and options.get("nan_policy") != "pairwise":
            raise ValueError(
                "min_samples= (--min-samples) is for the members of a stack, or pairwise entries"
            )
        samples = load(data, reading, fitting)
        return samples, request(samples), None
    samples, stacking = load_stack(data, reading, fitting, window, step, halflife)
    asked = request(samples)
    block_size = options.get("block_size") and asked.layout.block_size
    return samples, asked, stacking._replace(block_size=block_size)
