"""The error speaks of the inputs' whole distribution, and the advice names the likely cause."""

from itertools import product

import numpy as np
import pytest
from honesty_designs import SOUND, morris, one_at_a_time
from scipy import stats

import dsht
from dsht.design import Analysis, Tasks
from dsht.inputs import Inputs
from dsht.regression.analysis import Observations, analyse
from dsht.regression.design import Scatter
from dsht.regression.diagnostics.identifiability import gaps
from dsht.regression.diagnostics.points import point_warnings
from dsht.surrogate import Outputs

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning")

UNIT, CENTRED, COIN = stats.uniform(), stats.uniform(-1, 2), stats.randint(0, 2)


def rng(seed=0):
    return np.random.default_rng(seed)


def grid(*levels):
    return np.array(list(product(*levels)), float)


def fit(points, values, inputs, **options):
    return dsht.fit(points, values, dict(zip("abcdefghijkl", inputs, strict=False)), workers=1, **options)


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def ripples(x):
    return np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1])


def replicated(points, times):
    """With the replicate's number as a last input."""
    return np.column_stack([np.repeat(points, times, axis=0), np.tile(np.arange(times), len(points))])


ISHIGAMI = ishigami, [stats.uniform(-np.pi, 2 * np.pi)] * 3, [0.558, 0.442, 0.244]
HALF = np.column_stack([grid(*[(0, 1)] * 3), grid(*[(0, 1)] * 3).sum(axis=1) % 2])
CANNOT_TELL = {  # points, model, inputs, total indices, words of the warning
    "one at a time": (
        2 * one_at_a_time(3, 15, None) - 1,
        lambda x: x[:, 0] + x[:, 1] / 2 + 3 * x[:, 1] * x[:, 2],
        [CENTRED] * 3,
        [0.235, 0.765, 0.706],
        "'b' (5 values from -1 to 1)",
    ),
    "one at a time, finely": (
        2 * one_at_a_time(3, 60, None) - 1,
        lambda x: x[:, 0] + x[:, 1] / 2 + 3 * x[:, 1] * x[:, 2],
        [CENTRED] * 3,
        [0.235, 0.765, 0.706],
        "'b', 'c' apart",
    ),
    "Morris": (np.pi * (2 * morris(3, 120, rng(11)) - 1), *ISHIGAMI, "'b' (4 values"),
    "seven levels": (grid(*[np.linspace(-np.pi, np.pi, 7)] * 3), *ISHIGAMI, "'b' (7 values"),
    "two levels": (
        grid(*[(-1, 1)] * 4),
        lambda x: x[:, :3].sum(axis=1) + 5 * x[:, 3] ** 2,
        [CENTRED] * 4,
        [3 / 29, 3 / 29, 3 / 29, 20 / 29],
        "'d' (2 values",
    ),
    "half a factorial": (HALF, lambda x: 1.0 * (x[:, 0] == x[:, 3]), [COIN] * 4, [1, 0, 0, 1], "'d' apart"),
    "fractions": (
        rng().dirichlet(np.ones(12), 150),
        lambda x: x @ np.arange(1, 13),
        [stats.beta(1, 11)] * 12,
        np.arange(1, 13) ** 2 / 650,
        "'k', 'l' apart",
    ),
    "replicates": (
        replicated(rng().random((12, 2)), 10),
        lambda x: ripples(x) + rng().normal(0, 0.01, len(x)),
        [UNIT, UNIT, stats.randint(0, 10)],
        [0.915, 0.985, 0],
        "effects of 'a', 'b' apart",
    ),
    "half the range": (
        rng().random((60, 2)) * [1, 2] - [0, 1],
        lambda x: np.abs(x[:, 0]) + x[:, 1],
        [CENTRED] * 2,
        [0.2, 0.8],
        "values of 'a' (60 values",
    ),
}


@pytest.mark.parametrize("case", CANNOT_TELL)
def test_runs_that_cannot_tell_are_named_and_the_intervals_cover_the_truth(case):
    points, model, inputs, total, words = CANNOT_TELL[case]
    found = fit(points, model(points), inputs)
    low, high = found.sobol().total_interval
    assert found.error > 0.1
    assert ((low <= total) & (total <= high)).all()
    assert any("cannot tell" in note and words in note for note in found.warnings)


def test_runs_added_at_random_mend_a_design():
    points, model, inputs, total, _ = CANNOT_TELL["one at a time"]
    points = np.vstack([points, rng().uniform(-1, 1, (25, 3))])
    found = fit(points, model(points), inputs)
    assert found.error < 1e-10 and not found.warnings
    assert found.sobol().total == pytest.approx(total, abs=1e-3)


@pytest.mark.slow
def test_runs_that_differ_only_in_an_idle_input_do_not_predict_each_other():
    points = replicated(rng().random((40, 2)), 4)
    found = fit(points, ripples(points) + rng().normal(0, 0.01, 160), [UNIT, UNIT, stats.randint(0, 4)])
    fresh = replicated(rng(1).random((500, 2)), 4)
    assert found.error > 0.5 * np.std(found(fresh) - ripples(fresh)) / ripples(fresh).std() > 0.05


def is_doubted(inputs, points):
    declared = Inputs.declared(inputs, Scatter.sizes)
    found = gaps(declared.bases, np.unique(points, axis=0), np.arange(len(inputs)))
    return any(found) or bool(point_warnings(declared, points))


@pytest.mark.parametrize("design", SOUND)
def test_sound_designs_are_not_doubted(design):
    alarms = 0
    for seed, (count, runs) in enumerate([(2, 12), (3, 40), (8, 100), (20, 256)] * 3):
        marginal = stats.norm() if seed % 3 else UNIT
        points = marginal.ppf(SOUND[design](count, runs, rng(seed)).clip(0.001, 0.999))
        alarms += is_doubted([marginal] * count, points)
    assert alarms == 0


def test_many_replicates_and_discrete_factorials_are_sound():
    assert not any(is_doubted([UNIT] * 3, np.tile(rng(seed).random((40, 3)), (25, 1))) for seed in range(10))
    points = np.tile(grid((0, 1), range(3), range(4)), (5, 1))
    inputs = [stats.bernoulli(0.1), stats.binom(2, 0.5), stats.randint(0, 4)]
    found = fit(points, points[:, 0] + points[:, 1] * points[:, 2], inputs)
    assert found.error < 1e-10 and not found.warnings
    assert found.mean == pytest.approx(1.6)


@pytest.mark.parametrize("seed", range(6))
def test_a_column_tied_to_others_is_found_among_many(seed):
    points, (i, j, k) = rng(seed).random((120, 10)), rng(seed).permutation(10)[:3]
    points[:, i] = [points[:, j] ** 3, (points[:, j] + points[:, k]) / 2, points[:, j] * points[:, k]][
        seed % 3
    ]
    bases = Inputs.declared([UNIT] * 10, Scatter.sizes).bases
    assert gaps(bases, points, np.arange(10)).together == sorted([i, j, k][: 3 if seed % 3 else 2])


@pytest.mark.parametrize("marker", [-1, 6.5, 9999])
def test_a_marker_for_failed_runs_is_named(marker):
    points = rng().random((40, 2))
    values = points @ [1, 2] + 5
    told = " ".join(fit(points, np.where(points[:, 0] > 0.75, marker, values), [UNIT] * 2).warnings)
    assert f"`--missing {marker}`" in told and "add more runs" not in told
    mended = fit(points, np.where(points[:, 0] > 0.75, np.nan, values), [UNIT] * 2)
    assert (mended.mean, *mended.sobol().first) == pytest.approx((6.5, 0.2, 0.8))


@pytest.mark.parametrize("wild", [{17: 1e10}, {17: 4.0}, {3: -1e6, 30: 250.0}])
def test_wild_rows_are_named_by_their_place_in_the_table(wild):
    points = rng().random((40, 2))
    values = points @ [1, 2]
    values[0], values[list(wild)] = np.nan, list(wild.values())
    told = " ".join(fit(points, values, [UNIT] * 2).warnings)
    assert all(f"row {row} has {value:.6g}" in told for row, value in wild.items())
    assert told.count("where they suggest") == len(wild) and "add more runs" not in told


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "points", "cause"),
    [
        (lambda x: x[:, 0] + rng().normal(0, 0.1, len(x)), rng(1).random((100, 2)), "look like noise"),
        (
            lambda x: x[:, 0] + rng().normal(0, 0.1, len(x)),
            np.tile(rng(1).random((20, 2)), (3, 1)),
            "is noisy",
        ),
        (lambda x: 1 + x[:, 1] + (x.sum(axis=1) > 0.8), rng(1).random((100, 2)), "looks rough"),
        (lambda x: np.exp(x.sum(axis=1)), rng(1).random((25, 6)), "too few for this output: add more runs"),
    ],
    ids=["noise", "replicates", "jump", "few runs"],
)
def test_advice_names_the_likely_cause(model, points, cause):
    [note] = fit(points, model(points), [UNIT] * points.shape[1]).warnings
    assert cause in note


@pytest.mark.slow
def test_a_peak_is_not_taken_for_wild_rows_but_a_wild_row_in_noise_is():
    points = rng().random((60, 4))
    peak = np.exp(-20 * ((points - 0.5) ** 2).sum(axis=1))
    assert not any("they suggest" in note for note in fit(points, peak, [UNIT] * 4).warnings)
    noisy = np.where(np.arange(60) == 9, 100, points[:, 0] + rng(1).normal(0, 0.3, 60))
    assert any("row 9 has 100" in note for note in fit(points, noisy, [UNIT] * 4).warnings)


def test_own_points_get_the_advice_to_raise_runs():
    inputs = Inputs.declared([UNIT] * 6, Scatter.sizes)
    points = Scatter(20).points(inputs.bases, 0, 20)
    values = np.exp(points.sum(axis=1, keepdims=True))
    runs = Observations(inputs, Outputs(), points, values, np.arange(20), is_designed=True)
    fitted, notes, remedy = analyse(runs, Analysis(quick=True), 0, Tasks())
    assert notes == [] and fitted.errors[0] > 0.1
    assert "raise runs" in remedy("y")


def test_gauss_points_give_the_moments_of_the_quadrature():
    x = 0.1667 * np.polynomial.hermite_e.hermegauss(3)[0]
    found = fit(x[:, None], 1 + x + 3 * x**2, [stats.norm(0, 0.1667)])
    assert (found.mean, found.std) == pytest.approx((1.083, 0.204), abs=1e-3) and found.error > 0.1

    (a, u), (b, v) = np.polynomial.legendre.leggauss(3), np.polynomial.legendre.leggauss(4)
    order = rng().permutation(12)
    points, weights = grid(a, b, [2.0])[order], np.outer(u, v).ravel()[order] / 4
    values = np.exp(points[:, 0] + 2 * points[:, 0] * points[:, 1])
    found = fit(points.round(6), values, [CENTRED, CENTRED, 2.0])
    mean = weights @ values
    assert (found.mean, found.variance) == pytest.approx((mean, weights @ (values - mean) ** 2), rel=1e-4)


def test_the_tail_of_a_decaying_curve_does_not_spoil_its_start():
    k, t = rng().uniform(1, 2, (40, 1)), np.arange(0, 101, 2)
    found = fit(k, np.exp(-k * t), [stats.uniform(1, 1)])
    mean, square = ((np.exp(-n) - np.exp(-2 * n)) / n for n in (2, 4))
    assert found.std[1] == pytest.approx(np.sqrt(square - mean**2), rel=1e-8)
    assert found.error[1] < 1e-5


@pytest.mark.slow
def test_a_moving_front_does_not_spoil_the_rest_of_a_field():
    points, s = rng().random((40, 2)), np.linspace(0, 1, 30)
    found = fit(points, s * points[:, 1:] + (s > 0.6 + 0.3 * points[:, :1]), [UNIT] * 2, quick=True)
    assert found.std[s < 0.6] == pytest.approx(s[s < 0.6] / np.sqrt(12), abs=1e-10)


def test_the_summary_does_not_pass_off_a_raised_error_as_measured():
    corners = grid(*[[-1.0, 1.0]] * 4)
    assert "Away from the runs, predictions may miss" in repr(
        fit(corners, corners.sum(axis=1), [stats.uniform(-1, 2)] * 4)
    )
