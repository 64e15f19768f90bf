"""Moment and cumulant tensors of any order, on Dask, stored as Zarr."""

import importlib as _importlib
import typing as _typing

from daskcum._api.combining import merge, rolling
from daskcum._api.estimators import cumulant, cumulants, kstats, moment, moments
from daskcum._api.opening import open_zarr
from daskcum._api.planning import Plan, plan
from daskcum._results.jackknife import Estimate
from daskcum._results.stack import TensorStack
from daskcum._results.tensor import SymmetricTensor
from daskcum._results.tensor_set import TensorSet
from daskcum._version import __version__
from daskcum._warnings import (
    ClusterWarning,
    ConventionWarning,
    DaskcumWarning,
    DependenceWarning,
    DroppedErrorsWarning,
    ExpansionWarning,
    FitWarning,
    GapWarning,
    KindWarning,
    LabelWarning,
    LeftOutWarning,
    LockWarning,
    MissingCodeWarning,
    OutlierWarning,
    PairwiseWarning,
    ReadingWarning,
    RepeatedDataWarning,
    RoundingWarning,
    ShrinkageWarning,
    TimeOrderWarning,
    UnitsWarning,
    WeightWarning,
    WindowWarning,
)

if _typing.TYPE_CHECKING:
    from daskcum import analysis as analysis
    from daskcum import combinatorics as combinatorics
    from daskcum import plot as plot
    from daskcum import reference as reference
    from daskcum import sklearn as sklearn

__all__ = [
    "ClusterWarning",
    "ConventionWarning",
    "DaskcumWarning",
    "DependenceWarning",
    "DroppedErrorsWarning",
    "Estimate",
    "ExpansionWarning",
    "FitWarning",
    "GapWarning",
    "KindWarning",
    "LabelWarning",
    "LeftOutWarning",
    "LockWarning",
    "MissingCodeWarning",
    "OutlierWarning",
    "PairwiseWarning",
    "Plan",
    "ReadingWarning",
    "RepeatedDataWarning",
    "RoundingWarning",
    "ShrinkageWarning",
    "SymmetricTensor",
    "TensorSet",
    "TensorStack",
    "TimeOrderWarning",
    "UnitsWarning",
    "WeightWarning",
    "WindowWarning",
    "__version__",
    "cumulant",
    "cumulants",
    "kstats",
    "merge",
    "moment",
    "moments",
    "open_zarr",
    "plan",
    "rolling",
]


def __getattr__(name: str) -> _typing.Any:
    if name in ("analysis", "combinatorics", "plot", "reference", "sklearn"):
        return _importlib.import_module(f"daskcum.{name}")
    raise AttributeError(f"module 'daskcum' has no attribute {name!r}")
