"""What was fitted: the surrogate, its outputs, its validation, and how it was made."""

from dsht.surrogate.outputs import Axis, Derivative, Output, Outputs
from dsht.surrogate.record import Failure, Parts, Record, RunData

__all__ = ["Axis", "Derivative", "Failure", "Output", "Outputs", "Parts", "Record", "RunData"]
