"""Estimators for scikit-learn's pipelines and searches. They need the extra ``sklearn``."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from daskcum import analysis
from daskcum._api.estimators import cumulants
from daskcum._extras import missing
from daskcum._planning.limits import whole_number
from daskcum._results.tensor_set import TensorSet
from daskcum.analysis._checks import number
from daskcum.analysis._outliers.detection import detect, warn_of_share

try:
    from sklearn import base
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise missing("sklearn", "daskcum.sklearn") from error

__all__ = ["JADE", "CumulantOutlierDetector", "CumulantSelector"]


#: Advice that names the options of functions, and what it is for an estimator.
_WORDS = {
    ", with subset() or columns=": " of X",
    " with subset()": " of X",
    "pass rank=": "set n_components=",
}


@contextlib.contextmanager
def _in_our_words() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        message = str(error)
        for theirs, ours in _WORDS.items():
            message = message.replace(theirs, ours)
        raise ValueError(message) from None


def _fitted_on(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Give the checked rows, with any names; and options that make each column a variable."""
    rows = validate_data(estimator, X, dtype=np.float64, ensure_min_samples=2)
    if (names := getattr(estimator, "feature_names_in_", None)) is None:
        return rows, {"dim": 0}
    return pd.DataFrame(rows, columns=names, copy=False), {"columns": [True] * len(names)}


def _cumulants(estimator: Any, X: Any, order: int) -> TensorSet:
    data, options = _fitted_on(estimator, X)
    result: TensorSet = cumulants(data, order, lazy=True, **options)
    return result


def _rows(estimator: Any, X: Any) -> Any:
    check_is_fitted(estimator)
    return validate_data(estimator, X, dtype=np.float64, reset=False)


class JADE(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):
    """Independent components of variance 1, by `daskcum.analysis.jade`.

    Parameters
    ----------
    n_components : int, optional
        The principal directions that are kept; by default, all.

    Attributes
    ----------
    components_, mixing_, kurtosis_ : ndarray
        As `unmixing`, `mixing` and `kurtosis` of `daskcum.analysis.Separation`.
    mean_ : ndarray

    Examples
    --------
    >>> x = np.random.default_rng(0).exponential(size=(1000, 3))
    >>> JADE(n_components=2).fit(x).get_feature_names_out().tolist()
    ['jade0', 'jade1']
    """

    def __init__(self, n_components: int | None = None) -> None:
        self.n_components = n_components

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of samples by features. `y` is not used."""
        result, rank = _cumulants(self, X, 4), self.n_components
        rank = rank if rank is None else whole_number(rank, "n_components", 1, self.n_features_in_)
        with _in_our_words():
            self.components_, self.mixing_, self.kurtosis_ = analysis.jade(result, rank)
        self.mean_, self._n_features_out = result[1].packed(), len(self.components_)
        return self

    def transform(self, X: Any) -> Any:
        """Give the sources of each row."""
        return (_rows(self, X) - self.mean_) @ self.components_.T

    def inverse_transform(self, X: Any) -> Any:
        """Mix sources into features."""
        check_is_fitted(self)
        names = self.get_feature_names_out()
        named = set(getattr(X, "columns", ())) == set(names)
        sources = check_array(X[list(names)] if named else X)
        if sources.shape[1] != len(names):
            raise ValueError(
                f"X has {sources.shape[1]} columns, but there are {len(names)} sources"
            )
        return sources @ self.mixing_.T + self.mean_


class CumulantSelector(SelectorMixin, base.BaseEstimator):
    """Keep the features that `daskcum.analysis.select_variables` keeps. It needs no labels.

    Parameters
    ----------
    n_features_to_select : int or float, optional
        A number, or a share of the features; by default, half.
    criterion : {"hosvd", "norm", "mev"}
        The `score` of `select_variables`. It depends on the units, so scale unlike features first.
    order : int
        Of the cumulant, from 3. The criterion "mev" needs only the covariance.

    Attributes
    ----------
    support_ : ndarray of bool

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(5000, 3))
    >>> x[:, 1] = np.abs(x[:, 1]) ** 2
    >>> CumulantSelector(1).fit(x).get_feature_names_out(["a", "b", "c"]).tolist()
    ['b']
    """

    def __init__(
        self, n_features_to_select: float | None = None, *, criterion: str = "hosvd", order: int = 4
    ) -> None:
        self.n_features_to_select = n_features_to_select
        self.criterion = criterion
        self.order = order

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose among the features of samples by features. `y` is not used."""
        if self.criterion not in ("hosvd", "norm", "mev"):
            raise ValueError(f"criterion must be 'hosvd', 'norm' or 'mev', not {self.criterion!r}")
        result = _cumulants(self, X, whole_number(self.order, "order", 3))
        n, keep, name = self.n_features_in_, self.n_features_to_select, "n_features_to_select"
        if not isinstance(keep, Integral):
            keep = max(1, int(n * (0.5 if keep is None else number(keep, name, 0, 1))))
        keep = whole_number(keep, name, 1, n)
        with _in_our_words():
            found = analysis.select_variables(result, keep, score=self.criterion)
        self.support_ = np.isin(np.arange(n), found.positions)
        return self

    def _get_support_mask(self) -> Any:
        check_is_fitted(self)
        return self.support_


class CumulantOutlierDetector(base.OutlierMixin, base.BaseEstimator):
    """Score any rows by the projections that `daskcum.analysis.cumulant_outliers` finds in some.

    Parameters
    ----------
    contamination : float or "auto"
        The share of the fitted rows that are outliers, up to 0.5. With "auto", outliers are those
        that score above `threshold`, as in `cumulant_outliers`.
    rank, threshold, tolerance
        As for `cumulant_outliers`.

    Attributes
    ----------
    offset_ : float
        The `score_samples` below which a row is an outlier.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(1000, 2))
    >>> CumulantOutlierDetector("auto").fit(x).predict([[0, 1], [9, 0]])
    array([ 1, -1])
    """

    def __init__(
        self,
        contamination: float | str = 0.1,
        *,
        rank: int = 3,
        threshold: float = 4.1,
        tolerance: float = 1e-4,
    ) -> None:
        self.contamination = contamination
        self.rank = rank
        self.threshold = threshold
        self.tolerance = tolerance

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the projections of samples by features. `y` is not used."""
        auto = self.contamination == "auto"
        share = 0 if auto else number(self.contamination, "contamination, unless 'auto',", 0, 0.5)
        data, options = _fitted_on(self, X)
        settings = self.rank, self.threshold, self.tolerance
        with _in_our_words():
            scores, _, self._detector = detect(data, *settings, "raise", options)
        if auto:
            warn_of_share(scores > self.threshold, scores)
        self.offset_ = -float(self.threshold)
        if not auto:
            self.offset_ = float(np.quantile(self.score_samples(X), share))
        return self

    def score_samples(self, X: Any) -> Any:
        """Give the negative of `daskcum.analysis.outlier_scores`, so lower is more unusual."""
        rows = _rows(self, X)
        return -self._detector.scores_of(rows)

    def decision_function(self, X: Any) -> Any:
        """Give the scores less `offset_`, which are negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Any:
        """Give -1 for each outlier, and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)
