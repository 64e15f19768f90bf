"""Choose variables by greedy backward elimination."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from daskcum._engine.progress import Progress
from daskcum._layout import Floats
from daskcum._planning.limits import whole_number
from daskcum._results.tensor_set import TensorSet
from daskcum._steps.whiten import whitening
from daskcum._warnings import RoundingWarning, UnitsWarning, warn
from daskcum.analysis._blas import one_blas_thread
from daskcum.analysis._checks import as_cumulants
from daskcum.analysis._selection.grams import Determinants, Grams, Traces, delete

#: Logarithms of scores that are this close are a tie: only rounding parts them.
_TIE = 1e-11
#: Standard deviations that differ by more than this factor are likely in different units.
_UNLIKE = 10


class _Fields(NamedTuple):
    removed: tuple[str, ...]
    kept: tuple[str, ...]
    scores: pd.Series


class Selection(_Fields):
    """What `select_variables` found.

    Attributes
    ----------
    removed : tuple of str
        In the order of removal.
    kept : tuple of str
        In their original order.
    scores : Series
        By removed variable: the score of those that remained after it.
    positions : tuple of int
        The places of `kept` among the result's variables. It is no field of the tuple, so
        ``_replace`` drops it. For pandas' ``iloc``, make it a list.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 0, 0, 4], "b": [0, 1, 1, 0]})
    >>> dc.analysis.select_variables(c, 1, score="mev").scores.round(6).to_dict()
    {'b': 3.0}
    """

    positions: tuple[int, ...]


def _log_det(matrix: Floats) -> float:
    sign, size = np.linalg.slogdet(matrix)
    return float(size) if sign > 0 else -math.inf


def _log_det_without_each(covariance: Floats) -> Floats:
    """Use ``det(C without i) = det(C) * inv(C)[i, i]``, on the correlation matrix."""
    variances = np.diag(covariance)
    correlation = covariance / np.sqrt(variances) / np.sqrt(variances)[:, None]
    whole = _log_det(correlation) + np.log(variances).sum()
    return np.asarray(whole + np.log(np.diag(np.linalg.inv(correlation)) / variances))


def _log_norm_without_each(covariance: Floats) -> Floats:
    scale, others = np.abs(covariance).max(), 1 - np.eye(len(covariance))
    sums = (others @ np.square(covariance / scale) * others).sum(axis=1)
    return np.asarray(np.log(scale) + np.log(sums) / 2)


def _check_units(covariance: Floats, names: Sequence[str]) -> None:
    deviations = np.sqrt(np.diag(covariance))
    low, high = int(np.where(deviations > 0, deviations, np.inf).argmin()), int(deviations.argmax())
    if deviations[high] > _UNLIKE * deviations[low]:
        warn(
            UnitsWarning,
            f"the scores depend on the variables' units, and {names[high]!r} has "
            f"{deviations[high] / deviations[low]:.3g} times the standard deviation of "
            f"{names[low]!r}; unless that is meant, select from result.standardize()",
        )


def _check_condition(covariance: Floats | None, grams: Grams | None, single: bool) -> None:
    roots = [grams.root] if isinstance(grams, Determinants) else []
    worst = max((np.linalg.cond(root / np.linalg.norm(root, axis=0)) for root in roots), default=1)
    if covariance is not None:
        deviations = np.sqrt(np.diag(covariance))
        worst = max(worst, np.linalg.cond(covariance / deviations / deviations[:, None]))
    if worst > (1e4 if single else 1e10):
        warn(
            RoundingWarning,
            f"rounding may leave fewer than {'three' if single else 'six'} digits of the first "
            "scores right, and decide between close ones. The variables, or their cumulants, are "
            "nearly collinear; leave some out with subset()",
        )


@np.errstate(divide="ignore", invalid="ignore")
def _logs_without_each(covariance: Floats, grams: Grams | None, order: int) -> Floats:
    """Give the logarithm of the score that would be left without each variable."""
    if grams is None:
        logs = _log_det_without_each(covariance)
    elif isinstance(grams, Traces):
        logs = grams.without_each(-order * _log_norm_without_each(covariance)) / 2
        logs += np.log(grams.scale)
    else:
        logs = grams.without_each(-order * _log_det_without_each(covariance)) / 2
        logs += (len(covariance) - 1) * np.log(grams.scale)
    return np.where(np.isnan(logs), -np.inf, logs)  # only constants would remain


def _removals(
    covariance: Floats, grams: Grams | None, order: int, keep: int
) -> Iterator[tuple[int, float]]:
    """Give the place of each variable to remove, among those left, and the score after that."""
    n = len(covariance)
    with contextlib.closing(Progress("daskcum: selecting")) as progress:
        while len(covariance) > keep:
            logs = _logs_without_each(covariance, grams, order)
            k = int(np.argmax(logs >= logs.max() - _TIE))
            with np.errstate(over="ignore"):
                score = logs[k] if isinstance(grams, Determinants) else np.exp(logs[k])
            yield k, float(score)
            covariance = delete(covariance, k)
            if grams:
                grams.remove(k)
            progress.show((n**4 - len(covariance) ** 4) / (n**4 - keep**4))


def select_variables(
    result: TensorSet, keep: int = 1, *, score: str = "hosvd", order: int | None = None
) -> Selection:
    """Drop, one at a time, the variable whose removal leaves the highest score.

    Ties go to the lowest index. The tensor of `order` is held in memory.

    Parameters
    ----------
    result : TensorSet
        Moments are converted to cumulants ``C``.
    keep : int
        How many variables remain.
    score : {"hosvd", "norm", "mev"}
        On the remaining variables: ``log det(gram(C_d)) / 2 - d / 2 * log det(C_2)``,
        ``norm(C_d) / norm(C_2) ** (d / 2)``, or ``det(C_2)``.
    order : int, optional
        The order `d`, from 3; by default the highest.

    Raises
    ------
    ValueError
        If a variable has missing values, or a score needs the determinant of a
        singular covariance.

    Warns
    -----
    UserWarning
        If the standard deviations differ more than tenfold, as the scores depend on the
        units; or if the variables are so nearly collinear that rounding could decide.

    Notes
    -----
    The method is that of CumulantsFeatures.jl.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(5000, 4))
    >>> x[:, 2] = rng.exponential(size=5000)
    >>> dc.analysis.select_variables(dc.cumulants(x), keep=1).kept
    ('2',)
    """
    if score not in ("hosvd", "norm", "mev"):
        raise ValueError(f"score must be 'hosvd', 'norm' or 'mev', not {score!r}")
    cumulants = as_cumulants(result)
    names = list(cumulants.variables)
    keep = whole_number(keep, "keep", 1, len(names))
    d = max(cumulants) if order is None else order
    if score != "mev":
        cumulants[whole_number(d, "order", 3)]._bundle.check_whole()
    covariance = cumulants[2].to_numpy()
    if score != "norm" or np.isnan(covariance).any():
        whitening(covariance, names, None, cumulants._summary, action="select variables")
    with one_blas_thread():
        grams = None
        if score != "mev":
            grams = (Traces if score == "norm" else Determinants)(cumulants[d])
        if keep < len(names):
            _check_units(covariance, names)
            single = cumulants._summary.single
            _check_condition(covariance if score != "norm" else None, grams, single)
        scores = {names.pop(k): value for k, value in _removals(covariance, grams, d, keep)}
    series = pd.Series(scores, name=score, dtype=float).rename_axis("removed")
    selection = Selection(tuple(scores), tuple(names), series)
    selection.positions = tuple(map(cumulants.variables.index, names))
    return selection
