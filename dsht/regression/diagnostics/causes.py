"""Why an output is fitted poorly: a marker for failed runs, outliers, noise, roughness or too few runs."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import largest, root_mean_square, row_squares, squared
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.inputs.one_hot import OneHot
from dsht.regression.folds import Folds
from dsht.regression.pipeline.compression import PILOT_RUNS
from dsht.regression.search.dictionary import Dictionary, TrainingSet
from dsht.regression.search.selection import quick_fit
from dsht.statistics.accuracy import USABLE
from dsht.surrogate import Chaos, Fitted
from dsht.surrogate.scaling import ROUNDING
from dsht.wording import counted

# Set by hand on 25 noisy, rough or hard functions from the scattered benchmark, at 30 to 250 runs, and on the
# development part of `workflows/benchmarks/honesty.py`.
MARKER_GAP = 0.25  # of the other values' interquartile range; a plateau has values right beside it
OUTLIER = 20  # times the error of a fit to the other runs
OUTLIER_GAP = 5  # times the distance of any other value from the median
PEAKED = 5  # the kurtosis of the residuals, 3 for normal noise, from which they lie in a small region
CORRELATED = 3  # standard errors, from which neighbours share their residuals
FEWEST_RESIDUALS = 50  # to judge their shape by
UNEXPLAINED = 0.9  # of the held-out error
NOISE_RATIO = 0.8  # of the residual to the held-out error, from which the fit has runs to spare


class Column(NamedTuple):
    """One column of values, and its own fit."""

    points: Array
    values: Array  # as they were fitted
    given: Array  # the same in the user's units, for messages
    is_log: bool
    folds: Folds
    fitted: Fitted

    @property
    def chaos(self) -> Chaos:
        return self.fitted.surrogate.latent

    @property
    def residuals(self) -> Array:
        """At the held-out runs."""
        return (self.fitted.validation.observed - self.fitted.validation.predicted)[:, 0]

    def as_std(self, size: float) -> str:
        return f"{100 * size:.2g}% of the value" if self.is_log else f"{size:.2g}"


def suspect_values(
    column: Column, name: str, inputs: Inputs, numbers: Array, *, designed: bool
) -> str | None:
    """A warning on values that are probably no results of the model."""
    values = column.given
    if (marker := _marker(column)) is not None:
        remedy = (
            "let the model fail there"
            if designed
            else f"make it NaN, or pass `--missing {marker:.15g}` to `dsht fit`"
        )
        return (
            f"{name} is exactly {marker:.15g} in {np.count_nonzero(values == marker):,} of {len(values):,} "
            f"runs, unlike its other values. If that marks a failed run, {remedy}; if not, the output jumps"
        )
    if outliers := _outliers(column):
        for j, choice in inputs.choices.items():
            labels, rows = choice.positions(column.points[:, j]), [k for k, _ in outliers]
            if np.isin(own := np.flatnonzero(labels == labels[rows[0]]), rows).all():
                return (
                    f"the label {choice.values[labels[rows[0]]]!r} of {inputs.names[j]!r} is rare: it has "
                    f"only {counted(len(own), 'run')}, where {name} is far from what the others predict. "
                    "Its effect is known only from there, and cannot be checked; add runs with that label"
                )
        word = "run" if designed else "row"
        named = (
            f"{word} {numbers[k]} has {values[k]:.6g} where they suggest "
            f"{np.exp(guess) if column.is_log else guess:.3g}"
            for k, guess in outliers
        )
        return (
            f"{name} has {'a value' if len(outliers) == 1 else 'values'} far from what the other runs "
            f"predict: {listing(named)} ({word}s are counted from 0). Correct or leave out what is wrong; if "
            "it is right, the output has a narrow feature there, which needs more runs"
        )
    return None


def likely_cause(column: Column, held_out: float, more: str) -> str:
    """Advice for a poor fit. `held_out` is the whole output's error; `more` says how to get more runs."""
    values, folds = column.values, column.folds
    error, sites = root_mean_square(column.residuals[:, None])[0], len(folds.first_run)
    if not error:
        return more
    if len(values) >= sites + 5:
        spread = root_mean_square((values - folds.averaged(values[:, None])[folds.site, 0])[:, None])[0]
        if (noise := spread * np.sqrt(len(values) / (len(values) - sites))) > 0.7 * error:
            return (
                f"the output is noisy: runs at the same point differ with a std of {column.as_std(noise)}. "
                "More runs sharpen the surrogate, but do not lower `error`"
            )
    rows = folds.held_out[:PILOT_RUNS]
    residual = values[rows] - column.chaos.predict(column.points[rows])[:, 0]
    if held_out > UNEXPLAINED:
        return f"no dependence on the inputs was found: {more}, unless the output is mostly noise"
    is_peaked = np.mean(squared(column.residuals / error) ** 2) > PEAKED
    if len(rows) >= FEWEST_RESIDUALS and (
        is_peaked or _neighbour_correlation(column, rows, residual / error) > CORRELATED
    ):
        return (
            "the residuals gather in a few regions, so the output looks rough, with a jump, a kink or a "
            f"steep tail: {more}, but expect the error to fall slowly"
        )
    if (
        np.sqrt(np.mean(squared(residual / error))) > NOISE_RATIO
        and len(column.chaos.terms.indices) < sites / 5
    ):
        return (
            f"the residuals look like noise with a std of about {column.as_std(error)}, or like "
            "detail finer than the runs resolve. If it is noise, more runs sharpen the surrogate but do not "
            "lower `error`; repeat a few runs to tell"
        )
    return f"the runs are too few for this output: {more}"


def _neighbour_correlation(column: Column, rows: Array, residual: Array) -> float:
    """Of the residuals at nearest neighbours, in standard errors. Inputs count by their effect."""
    from scipy.spatial.distance import pdist, squareform
    from scipy.stats import rankdata

    terms = column.chaos.terms.varying
    sizes = np.abs(terms.coefficients[:, 0])
    weights = np.sqrt((sizes / (sizes.max(initial=0) or 1)) ** 2 @ (terms.indices != 0))
    one_hot = OneHot.of(column.chaos.bases)
    ranks = rankdata(one_hot(column.points[rows]), axis=0)
    distances = squareform(pdist(ranks * (weights[one_hot.inputs] if weights.any() else 1)))
    sites = column.folds.site[rows]
    distances[sites == sites[:, None]] = np.inf
    products = (residual * residual[distances.argmin(axis=1)].conj()).real
    return float(products.sum() / (np.linalg.norm(products) + 1e-300))


def _marker(column: Column) -> float | None:
    """A value that many distinct points share, while the others differ and do not run up to it."""
    values = column.values[column.folds.first_run]
    levels, counts = np.unique(values, return_counts=True)
    k = int(counts.argmax())
    others = values[values != levels[k]]
    if np.iscomplexobj(values) or len(levels) < 6 or counts[k] < 3 * np.delete(counts, k).max():
        return None
    spread = np.ptp(np.quantile(others, [0.25, 0.75]))
    is_apart = np.abs(others - levels[k]).min() > spread * max(MARKER_GAP, 16 / len(others))  # or 8 spacings
    given = column.given[column.folds.first_run][values == levels[k]][0]
    return float(given) if is_apart or others.min() < levels[k] < others.max() else None


def _outliers(column: Column) -> list[tuple[int, complex]]:
    """Rows that a fit to the others misses by far, worst first, each with that fit's prediction."""
    values, folds = column.values, column.folds
    distances, residuals = np.abs(values - np.median(values)), np.abs(column.residuals)
    is_extreme = distances > 10 * np.quantile(distances, 0.75)
    squares = np.sort(residuals / (residuals.max() or 1)) ** 2
    if len(folds.first_run) < 10 or not (is_extreme.any() or squares[-3:].sum() > 0.5 * squares.sum()):
        return []
    # The runs that were missed most are left out together. Most are merely hard, and set the standard.
    hardest = folds.held_out[largest(residuals, min(9, len(folds.first_run) // 3))]
    extreme = largest(np.where(is_extreme, distances, -np.inf), min(len(values) // 10 + 1, PILOT_RUNS))
    suspects = np.union1d(extreme, hardest)
    others = folds.first_run[~np.isin(folds.first_run, suspects)][:PILOT_RUNS]
    if len(others) < 5:
        return []
    centre = values[others].mean()
    spread = root_mean_square(values[others, None] - centre)[0]
    guesses, error = np.zeros(len(suspects)), np.zeros(len(suspects))
    if spread:
        guesses, error = _quick_guesses(column, others, (values[others] - centre) / spread, suspects)
    off = np.abs(values[suspects] - centre - spread * guesses)
    usual = off[~np.isin(suspects, extreme)]
    error = np.maximum(spread * error, np.median(usual) / 3 if len(usual) > 2 else 0)
    # The end of a heavy tail is missed too, but there the others already predict a value far out.
    is_tail = (guesses * np.sign(values[suspects] - centre).conj()).real > 1.5
    outliers = (off > np.where(is_tail, OUTLIER**3, OUTLIER) * error) & (off > 0.3 * spread)
    if outliers.any() and not 0 < np.median(error) < USABLE * spread:
        # The others predict little. Then only a wide gap tells outliers from a peak or a heavy tail.
        rest = np.delete(distances, suspects[outliers]).max()
        if distances[suspects[outliers]].min() < OUTLIER_GAP * rest or (outliers.sum() > 1 and not rest):
            return []
    order = largest(np.where(outliers, off, -np.inf), len(off))
    return [(int(suspects[k]), (centre + spread * guesses[k]).item()) for k in order]


def _quick_guesses(column: Column, rows: Array, values: Array, targets: Array) -> tuple[Array, Array]:
    """Predictions at the runs `targets`, and their standard errors, from standardised `values` at `rows`."""
    dictionary = Dictionary(column.chaos.bases, column.points[rows], real=np.isrealobj(values))
    sample = TrainingSet.of(dictionary, dictionary.table(column.points[rows]), values[:, None], ROUNDING)
    fit = quick_fit(sample)
    functions = dictionary.functions(dictionary.table(column.points[targets]), fit.found.terms)
    guesses = (functions.T @ fit.found.coefficients) @ [1, 1j][: sample.values.shape[1]]
    leverage = row_squares(functions.T @ np.linalg.pinv(sample.functions(fit.found.terms).T))
    return guesses if np.iscomplexobj(values) else guesses.real, fit.error * np.sqrt(1 + leverage)
