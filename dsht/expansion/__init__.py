"""A finished expansion: prediction, moments, Sobol indices and the output's distribution."""

from dsht.expansion.outputs import Outputs
from dsht.expansion.record import Failure, Fitted, Record
from dsht.expansion.series import Series
from dsht.expansion.sobol import Sobol

__all__ = ["Failure", "Fitted", "Outputs", "Record", "Series", "Sobol"]
