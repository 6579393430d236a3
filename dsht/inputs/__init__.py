"""A model's inputs as users declare them: names, distributions and correlations."""

from dsht.inputs.correlated import Correlated
from dsht.inputs.declared import Inputs
from dsht.inputs.joint import Joint
from dsht.inputs.random_field import RandomField
