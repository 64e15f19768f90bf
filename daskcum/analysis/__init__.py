"""From tensors to answers: portfolios, sources, directions, selection and outliers."""

from daskcum.analysis._complex import complex_cumulant
from daskcum.analysis._decomposition import Decomposition, decompose
from daskcum.analysis._distances import mahalanobis, rx_outliers
from daskcum.analysis._gaussianity import non_gaussianity
from daskcum.analysis._jade import Separation, jade
from daskcum.analysis._music import music
from daskcum.analysis._optimizing import optimize_portfolio
from daskcum.analysis._outliers import cumulant_outliers, outlier_scores
from daskcum.analysis._portfolio import (
    Objective,
    portfolio,
    portfolio_gradient,
    portfolio_hessian,
    portfolio_objective,
)
from daskcum.analysis._risk import Risk, expected_shortfall, value_at_risk
from daskcum.analysis._selection import Selection, select_variables
from daskcum.analysis._shrinkage import Shrinkage, shrink

__all__ = [
    "Decomposition",
    "Objective",
    "Risk",
    "Selection",
    "Separation",
    "Shrinkage",
    "complex_cumulant",
    "cumulant_outliers",
    "decompose",
    "expected_shortfall",
    "jade",
    "mahalanobis",
    "music",
    "non_gaussianity",
    "optimize_portfolio",
    "outlier_scores",
    "portfolio",
    "portfolio_gradient",
    "portfolio_hessian",
    "portfolio_objective",
    "rx_outliers",
    "select_variables",
    "shrink",
    "value_at_risk",
]
