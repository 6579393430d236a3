"""Warnings that name the cap, or the size of a basis, that limits a result."""

from collections.abc import Iterator

import numpy as np

from dsht.basis import Array
from dsht.basis.polynomials import is_default, resized
from dsht.errors import listing
from dsht.regression.enlargement import at_top, is_cut_short
from dsht.regression.pipeline.caps import Cap
from dsht.regression.pipeline.problem import Problem
from dsht.regression.pipeline.processes import MOST_INPUTS
from dsht.statistics.accuracy import reported
from dsht.surrogate import Fitted, Note, Outputs


def cap_warnings(
    inputs: tuple[str, ...], outputs: Outputs, problem: Problem, fitted: Fitted, caps: list[Cap]
) -> Iterator[Note]:
    parts, owners = [columns for _, columns in reported(outputs)], np.repeat(outputs.names, outputs.widths)
    is_full, counts = at_top(problem, fitted, parts), np.bincount(problem.dictionary.input + 1)[1:] + 1
    for j in map(int, np.flatnonzero(is_full.any(axis=0))):
        basis = problem.bases[j]
        has_levels = len(np.unique(problem.sites[:, j])) <= counts[j] + 1  # which another warning is about
        is_largest = is_default(basis) and resized(basis, basis.size + 1).size == basis.size
        if not has_levels and (is_cut_short(problem)[j] or is_largest):
            reason = (
                f"the search has the lowest {counts[j]:,} functions of {inputs[j]!r}, and needs higher ones"
            )
            caps = [*caps, Cap(np.array([part.start for part in parts])[is_full[:, j]], reason)]
    for columns, reason in caps:
        for name in np.unique(owners[columns]).tolist():
            yield Note("a cap limits the accuracy of ", [name], name, f": {reason}")


def with_caps(
    remedies: dict[str, str],
    inputs: tuple[str, ...],
    outputs: Outputs,
    problem: Problem,
    fitted: Fitted,
    quick: bool,
) -> dict[str, str]:
    """The advice for poor fits, which also names what the user can lift."""
    found = {one.name: columns for one, columns in reported(outputs) if one.name in remedies}
    is_chosen: Array = np.array([not is_default(basis) for basis in problem.bases]) & ~is_cut_short(problem)
    advice = dict(remedies)
    for name, columns in found.items():
        if len(full := np.flatnonzero(at_top(problem, fitted, [columns])[0] & is_chosen).tolist()):
            names = listing(f"{inputs[j]!r} ({problem.bases[j].size:,} functions)" for j in full)
            advice[name] = (
                f"the highest degrees of {names} are in use, so first raise that size. Or else {advice[name]}"
            )
        if not quick and sum(basis.size > 1 for basis in problem.bases) > MOST_INPUTS:
            advice[name] += f". Gaussian processes were not tried, since there are over {MOST_INPUTS} inputs"
    return advice
