"""What was fitted: the surrogate, its outputs, its validation, and how it was made."""

from dsht.surrogate.base import Chaos, Exponential, Surrogate
from dsht.surrogate.loadings import Block, Loadings
from dsht.surrogate.notes import Note
from dsht.surrogate.outputs import Axis, Derivative, Output, Outputs
from dsht.surrogate.record import Failure, Parts, Record, RunData
from dsht.surrogate.reduced import Reduced
from dsht.surrogate.stacked import Stacked
from dsht.surrogate.terms import Terms
from dsht.surrogate.validation import Fitted, Validation
