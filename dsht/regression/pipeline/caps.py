"""Which of the pipeline's caps have limited a fit. One is named only if it causes much of the error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import row_squares
from dsht.regression.pipeline.compression import MOST_ALONE, Components
from dsht.regression.pipeline.problem import Component, Problem
from dsht.regression.search import gradient_rows
from dsht.statistics.accuracy import EXACT
from dsht.surrogate import gaussian_process

SPLIT = "split it into several outputs"
FAR_PAST = 2  # times a cap on runs or derivatives, from which the others would have helped


class Cap(NamedTuple):
    columns: Array
    reason: str  # which completes "a cap limits the accuracy of this output: "


def caps_met(
    problem: Problem, group: Components, components: list[Component], errors: Array
) -> Iterator[Cap]:
    """`errors` are those of the group's columns."""
    square, runs = float(errors @ errors), len(problem.values)
    if square <= EXACT**2 * len(errors):
        return
    reasons = [one.cap for one in components if one.cap and one.error**2 > square / 4]
    if len(errors) - row_squares(group.scores.T).sum() / runs > max(square / 2, 1e-12 * len(errors)):
        reasons.append(f"a field of this size keeps {len(group.loadings):,} principal components; {SPLIT}")
    if group.has_unshared:
        reasons.append(f"its entries are better fitted one by one, which is done for {MOST_ALONE:,}; {SPLIT}")
    given = np.isfinite(problem.gradients.values[..., group.columns[0]]).sum() if problem.gradients else 0
    if given > FAR_PAST * max(gradient_rows.MOST_ROWS, runs):
        reasons.append(f"the search reads {gradient_rows.MOST_ROWS:,} combinations of {given:,} derivatives")
    yield from (Cap(group.columns, reason) for reason in dict.fromkeys(reasons))


def process_cap(problem: Problem, weight: float, error: float, lost: float, terms: int, most: int) -> str:
    """For a stack with this `error` and `weight` of Gaussian processes, which `lost` so much as `terms`."""
    if terms >= 0.9 * most and lost > 2 * error:
        return (
            f"a Gaussian process fits the runs {lost / error:.2g} times better than its expansion, which has "
            f"at most {most:,} terms; the output is not sparse in these inputs"
        )
    if weight > 0.5 and len(problem.folds.fold) > FAR_PAST * gaussian_process.MOST_RUNS:
        return f"the best fit is a Gaussian process, which reads {gaussian_process.MOST_RUNS:,} of the runs"
    return ""
