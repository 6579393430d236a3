"""What a campaign asks of a design, and what it gives one: points out, runs in, recovery as steps."""

from dsht.design.analysis import Analysis
from dsht.design.protocol import (
    FEWEST_RUNS,
    Cost,
    Design,
    Evidence,
    Factors,
    Gradients,
    Points,
    Recovery,
    Runs,
    Sample,
)
from dsht.design.steps import Compute, Key, Schedule, Step, Steps, Tasks
