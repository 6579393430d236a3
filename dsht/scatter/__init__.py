"""Scattered runs: space-filling points, a search for terms, and its cross-validation."""

from dsht.scatter.checks import doubts, failure_pattern
from dsht.scatter.design import Scatter
from dsht.scatter.fit import fit_terms

__all__ = ["Scatter", "doubts", "failure_pattern", "fit_terms"]
