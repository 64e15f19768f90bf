"""From tensors to answers: tests, portfolios, spectra, sources, selection and outliers."""

from daskcum.analysis._gaussianity import non_gaussianity
from daskcum.analysis._outliers.detection import cumulant_outliers, outlier_scores
from daskcum.analysis._outliers.distances import mahalanobis, rx_outliers
from daskcum.analysis._portfolios.betas import betas
from daskcum.analysis._portfolios.moments import (
    Objective,
    portfolio,
    portfolio_gradient,
    portfolio_hessian,
    portfolio_objective,
)
from daskcum.analysis._portfolios.optimizing import optimize_portfolio
from daskcum.analysis._portfolios.risk import Risk, expected_shortfall, value_at_risk
from daskcum.analysis._portfolios.shrinkage import Shrinkage, shrink
from daskcum.analysis._selection.selection import Selection, select_variables
from daskcum.analysis._signals.complex_data import complex_cumulant
from daskcum.analysis._signals.decomposition import Decomposition, decompose
from daskcum.analysis._signals.music import music
from daskcum.analysis._signals.separation import Separation, jade
from daskcum.analysis._significance.equality import equality_test
from daskcum.analysis._significance.independence import independence_test
from daskcum.analysis._significance.normality import normality_test
from daskcum.analysis._significance.significance import Significance
from daskcum.analysis._spectra.polyspectra import bispectrum, trispectrum

__all__ = [
    "Decomposition",
    "Objective",
    "Risk",
    "Selection",
    "Separation",
    "Shrinkage",
    "Significance",
    "betas",
    "bispectrum",
    "complex_cumulant",
    "cumulant_outliers",
    "decompose",
    "equality_test",
    "expected_shortfall",
    "independence_test",
    "jade",
    "mahalanobis",
    "music",
    "non_gaussianity",
    "normality_test",
    "optimize_portfolio",
    "outlier_scores",
    "portfolio",
    "portfolio_gradient",
    "portfolio_hessian",
    "portfolio_objective",
    "rx_outliers",
    "select_variables",
    "shrink",
    "trispectrum",
    "value_at_risk",
]
