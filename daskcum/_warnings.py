"""A class of warning for each cause, and a way to point one at the user's own line."""

from __future__ import annotations

import contextlib
import inspect
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import numpy as np


class DaskcumWarning(UserWarning):
    """Any warning of this library.

    Each cause has a subclass, so that it can be silenced alone.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", dc.LeftOutWarning)
    ...     dc.cumulants({"x": [1, 2], "name": ["a", "b"]}).variables
    ('x',)
    """


class RoundingWarning(DaskcumWarning):
    """Rounding may have left few digits of a result, or decided a choice."""


class MissingCodeWarning(DaskcumWarning):
    """A value such as -9999 counts as data, but may stand for a missing one."""


class ReadingWarning(DaskcumWarning):
    """A file could be read in another way, or some of its lines were passed over."""


class LeftOutWarning(DaskcumWarning):
    """Some columns are left out, as they are not variables."""


class ConventionWarning(DaskcumWarning):
    """An attribute of an array, such as its scale, is not applied; or one removes values."""


class RepeatedDataWarning(DaskcumWarning):
    """The same samples, or the same times, may count more than once."""


class LabelWarning(DaskcumWarning):
    """Labels, names or axes could be matched in another way."""


class TimeOrderWarning(DaskcumWarning):
    """Lags or windows run over rows that do not ascend in time."""


class GapWarning(DaskcumWarning):
    """Lags reach across a gap in time, or the rows of a spectrum are unevenly spaced."""


class WindowWarning(DaskcumWarning):
    """Windows lack rows that they may be expected to have, or a spectrum lacks segments."""


class KindWarning(DaskcumWarning):
    """A result is of another kind than its use suggests."""


class DroppedErrorsWarning(DaskcumWarning):
    """A result has lost its standard errors."""


class DependenceWarning(DaskcumWarning):
    """The rows have a trend, or a dependence, that the standard errors do not allow for."""


class WeightWarning(DaskcumWarning):
    """The weights look like another type than the errors take them for."""


class FitWarning(DaskcumWarning):
    """A decomposition or a separation fits poorly, or is not determined."""


class OutlierWarning(DaskcumWarning):
    """Far too many or too few rows are flagged as outliers, or a spike rules a spectrum."""


class ExpansionWarning(DaskcumWarning):
    """An expansion of a risk is used where it describes no distribution."""


class PairwiseWarning(DaskcumWarning):
    """Pairwise entries give a portfolio impossible moments, or rest on very few rows."""


class ShrinkageWarning(DaskcumWarning):
    """Central moments that are shrunk one by one change the kurtosis, even of Gaussian data."""


class UnitsWarning(DaskcumWarning):
    """A score depends on the units of variables of very different sizes."""


class LockWarning(DaskcumWarning):
    """A store is written with no lock against other writers."""


class ClusterWarning(DaskcumWarning):
    """The cluster has no workers yet."""


_muted: ContextVar[tuple[type[DaskcumWarning], ...]] = ContextVar("muted", default=())


@contextlib.contextmanager
def muted(cause: type[DaskcumWarning]) -> Iterator[None]:
    """Silence a cause for this caller alone. Python's filters are shared by all threads."""
    token = _muted.set((*_muted.get(), cause))
    try:
        yield
    finally:
        _muted.reset(token)


def warn(cause: type[DaskcumWarning], message: str) -> None:
    """Warn, pointing at the user's line. A worker of a cluster sends it to the client."""
    if cause in _muted.get():
        return
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # this is no worker
            distributed.get_worker()
            distributed.warn(message, cause)
            return
    # NumPy's errstate wraps many of the package's functions.
    ours = str(Path(__file__).parent), inspect.getfile(np.errstate.__call__)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, cause, stacklevel=level)
