"""From measurements back to the inputs: Bayesian calibration on a surrogate."""

from dsht.calibration.inference import Inferred, inferred
