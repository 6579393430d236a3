"""Limit states, which fail below 0. Each is a list of inputs and a function of their columns.

Most are from the structural-reliability literature: Waarts (2000), Echard, Gayton and Lemaire (2011), and the
black-box challenge of Rózsás and Slobbe (2019), whose numbers they bear. The others were made up here.
"""

import numpy as np
from numpy import maximum, minimum, sqrt
from scipy import special, stats

N = stats.norm()


def lognormal(mean, std):
    square = np.log1p((std / mean) ** 2)
    return stats.lognorm(sqrt(square), scale=mean * np.exp(-square / 2))


def gumbel(mean, std):
    scale = std * sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def four_branch(near, far):
    def margin(a, b):
        curved = near + 0.1 * (a - b) ** 2 - np.abs(a + b) / sqrt(2)
        return minimum(curved, far / sqrt(2) - np.abs(a - b))

    return [N, N], margin


def oscillator(m, c1, c2, r, force, time):
    frequency = sqrt(np.abs((c1 + c2) / m))
    return 3 * r - np.abs(2 * force / (m * frequency**2) * np.sin(frequency * time / 2))


def shaft(s, length, force, torque, d):
    return s - 32 / (np.pi * d**3) * sqrt(force**2 * length**2 / 16 + torque**2)


def frame(m1, m2, m3, m4, m5, h, v):
    mechanisms = [
        m1 + m2 + m4 + m5 - 5 * h,
        m1 + 2 * m3 + 2 * m4 + m5 - 5 * h - 5 * v,
        m2 + 2 * m3 + m4 - 5 * v,
    ]
    return np.min(mechanisms, axis=0)


def truss(e1, e2, a1, a2, *loads):
    chords, bars = np.dot([36, 100, 140, 140, 100, 36], loads), np.dot([2, 6, 10, 10, 6, 2], loads) * sqrt(2)
    return 0.12 - chords / (e1 * a1) - bars / (e2 * a2)


def normals(*pairs):
    return [stats.norm(*pair) for pair in pairs]


DEVELOPMENT = {
    "four-branch": four_branch(3, 7),
    "four-branch, rarer": four_branch(3.9, 9),
    "oscillator": (normals((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2)), oscillator),
    "late mode": ([N, N], lambda a, b: minimum(5 - a, 4 * (3.9 - b))),
    "RP25, parallel": ([N, N], lambda a, b: maximum(a**2 - 8 * b + 16, -16 * a + b + 32)),
    "RP28": (normals((78064, 11710), (0.0104, 0.00156)), lambda a, b: a * b - 146.14),
    "RP53": (normals((1.5, 1), (2.5, 1)), lambda a, b: np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20),
    "RP54": ([stats.expon()] * 20, lambda *x: sum(x) - 8.951),
    "RP91-like, series": (
        [N] * 5,
        lambda a, b, c, d, e: np.min([4 - a - b / 3, 2 * (4.2 - c), 5.5 + d - e], 0),
    ),
    "frame": ([lognormal(134.9, 13.49)] * 5 + [lognormal(50, 15), lognormal(40, 12)], frame),
    "curved, 10 inputs": ([N] * 10, lambda a, *x: 4 - a + sum(one**2 for one in x) / 20),
    "ratio, 12 inputs": (
        [lognormal(1, 0.15)] * 6 + [gumbel(1, 0.2)] * 6,
        lambda *x: 1.9 - sum(x[6:]) / 6 * np.mean(1 / np.array(x[:6]), axis=0),
    ),
}
REPORTED = {
    "RP8": (
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
    ),
    "RP14": (
        [stats.uniform(70, 10), stats.norm(400, 0.1), gumbel(1500, 350), *normals((25e4, 35e3), (39, 0.1))],
        shaft,
    ),
    "RP22": ([N, N], lambda a, b: 2.5 - (a + b) / sqrt(2) + 0.1 * (a - b) ** 2),
    "RP24": (normals((10, 3), (10, 3)), lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4),
    "RP31": ([N, N], lambda a, b: 2 - b + 256 * a**4),
    "RP33, series": ([N] * 3, lambda a, b, c: minimum(3 * sqrt(3) - a - b - c, 3 - c)),
    "RP35, series": ([N, N], lambda a, b: minimum(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b)),
    "RP57, mixed": (
        [N, N],
        lambda a, b: minimum(maximum(3 - a**2 + b**3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4),
    ),
    "RP75": ([N, N], lambda a, b: 3 - a * b),
    "RP89, series": ([N, N], lambda a, b: minimum(8 - a**2 - b, 6 - a / 5 - b)),
    "RP107": ([N] * 10, lambda *x: 5 * sqrt(10) - sum(x)),
    "RP110, series": (
        [N, N],
        lambda a, b: minimum(
            np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), np.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b)
        ),
    ),
    "RP111": ([N, N], lambda a, b: 12.5 - np.abs(a * b)),
    "truss": (
        [lognormal(2.1e11, 2.1e10)] * 2
        + [lognormal(2e-3, 2e-4), lognormal(1e-3, 1e-4)]
        + [gumbel(5e4, 7.5e3)] * 6,
        truss,
    ),
    "three in parallel": (
        [N] * 4,
        lambda a, b, c, d: np.max([2.7 - a - b, 2.5 - b - c, 2.3 - c - d], axis=0),
    ),
    "two in parallel": ([lognormal(1, 0.2)] * 2 + [gumbel(0.4, 0.1)], lambda a, b, s: maximum(a - s, b - s)),
    "buckling or yield": (
        [lognormal(1, 0.1), lognormal(1, 0.08), stats.norm(1, 0.04), gumbel(0.35, 0.06)],
        lambda e, y, d, load: minimum(1.05 * e * d**4 / load, 0.9 * y * d**2 / load) - 1,
    ),
    "fatigue": (
        [lognormal(1, 0.3), lognormal(1, 0.4), stats.weibull_min(6, scale=0.45), stats.norm(3, 0.1)],
        lambda limit, life, stress, power: limit - stress**power / life,
    ),
    "20 lognormals": ([lognormal(1, 0.2)] * 20, lambda *x: 20 + 0.8 * sqrt(20) - sum(x)),
    "two modes, 15 inputs": ([N] * 15, lambda *x: minimum(3.6 - sum(x[:9]) / 3, 3.8 + sum(x[6:]) / 3)),
}


def probability(inputs, margin, blocks=40):
    """And its relative standard error: by a mixture around failures of the function itself, not by dsht."""
    rng, count = np.random.default_rng(0), 50_000

    def margins(scores):
        u = special.ndtr(np.clip(scores, -8, 8))
        return margin(*(one.ppf(column) for one, column in zip(inputs, u.T, strict=True)))

    width = 2 if len(inputs) < 20 else 1
    scores = width * rng.standard_normal((4 * count, len(inputs)))
    logs, estimates = (width**-2 - 1) / 2 * np.sum(scores**2, axis=1), []
    for block in range(-4, blocks):
        values = margins(scores)
        weights = np.exp(logs) * (values < (max(0, np.quantile(values, 0.002)) if block < -1 else 0))
        if block <= 0:
            chances = weights ** (0.5 if block < -1 else 0.8)
            centres = scores[rng.choice(len(scores), 100, p=chances / chances.sum())]
            if len(inputs) > 8:  # where single points are too noisy
                near = centres @ centres.T > np.quantile(centres @ centres.T, 0.7, axis=1, keepdims=True)
                centres = near @ centres / near.sum(axis=1, keepdims=True)
        else:
            estimates.append(weights.mean())
        scores = centres[rng.integers(100, size=count)] + rng.standard_normal((count, len(inputs)))
        logs = np.log(100) - special.logsumexp(scores @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
    return np.mean(estimates), stats.sem(estimates) / np.mean(estimates)
