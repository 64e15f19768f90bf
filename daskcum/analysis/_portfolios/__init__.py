"""Portfolios: their moments, risk and optimum, and shrinkage of the moments."""
