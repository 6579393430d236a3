"""Test functions for scattered runs. Every input is uniform on [-1, 1] or standard normal."""

from dataclasses import dataclass

import numpy as np
import uqtestfuns
from scipy import special, stats

TEST_RUNS = 5000

# A name from UQTestFuns or from OWN, then ":inputs" where that can be chosen, and "~noise" to add
# normal noise of that many standard deviations of the output.
# The README's figures come from UNSEEN. Never choose a constant or a mechanism by its results there.
UNSEEN = {
    "smooth": {
        "Cheng2D": 40,
        "Franke5": 60,
        "McLainS4": 80,
        "LinkletterSine": 50,
        "BratleyD:8": 150,
        "heat exchanger": 100,
        "pipe friction": 100,
    },
    "harder": {
        "McLainS2": 80,
        "SobolGStar:6": 200,
        "BratleyB:5": 200,
        "GramacySine": 40,
        "resonance": 150,
        "series system": 150,
        "BratleyD:8~0.05": 150,
        "Cheng2D~0.1": 60,
    },
}
STANDARD = {
    "Ishigami": 100,
    "Borehole": 200,
    "WingWeight": 200,
    "Piston": 300,
    "OTLCircuit20D": 200,
    "Welch20D": 200,
    "Friedman10D": 200,
    "Sulfur": 400,
}
WIDER = {
    # Smooth
    "Alemazkoor20D": 200,
    "Dette8D": 200,
    "DetteExp": 100,
    "Franke1": 100,
    "GenzCornerPeak:5": 200,
    "GenzGaussian:4": 150,
    "GenzOscillatory:6": 200,
    "GenzProductPeak:4": 200,
    "MorrisM:12": 150,
    "OTLCircuit": 40,
    "Piston20D": 100,
    "SolarCell": 60,
    # Rough or kinked
    "Ackley:3": 200,
    "BratleyA:4": 200,
    "DetteCurved": 100,
    "GenzContinuous:4": 200,
    "GenzDiscontinuous:3": 200,
    "McLainS5": 100,
    "RobotArm": 300,
    "SobolG:8": 300,
    "hinge": 200,
    "largest": 200,
    "step": 150,
    # Unbounded inputs, heavy tails
    "CantileverBeam2D": 60,
    "DampedOscillator": 300,
    "Flood": 150,
    "FourBranch": 150,
    "RSCircularPipeCrack": 50,
    "RSDampedOscillator": 200,
    "RSSpeedReducerShaft": 150,
    "SobolLevitan:8": 200,
    "UndampedOscillator": 150,
    "distance": 200,
    "lognormal": 150,
    "saturation": 200,
    "waves": 200,
    # Noisy
    "Borehole~0.05": 150,
    "Friedman10D~0.2": 200,
    "Ishigami~0.1": 150,
    "LinkletterDecCoeffs~0.5": 80,
    "WingWeight~0.02": 100,
}


def heat_exchanger(x):
    """The heat that a counterflow exchanger passes, by its effectiveness."""
    transfer, area, hot, cold, inlet, outlet, fouling = (1 + 0.3 * x).T
    units, ratio = 2 * area / (1 / transfer + 0.2 * fouling) / hot, hot / (2.5 * cold)
    decay = np.exp(-units * (1 - ratio))
    return (1 - decay) / (1 - ratio * decay) * hot * (3 * inlet - outlet)


def pipe_friction(x):
    """The loss of pressure in a pipe, by Haaland's formula, for lognormal properties."""
    flow, diameter, length, roughness, viscosity, density = np.exp(x * [0.2, 0.08, 0.1, 0.6, 0.3, 0.05]).T
    reynolds = 1e5 * density * flow / (viscosity * diameter)
    friction = (1.8 * np.log10((1e-3 * roughness / (3.7 * diameter)) ** 1.11 + 6.9 / reynolds)) ** -2
    return friction * length * density * flow**2 / diameter**5


def resonance(x):
    """The amplitude of a driven oscillator, whose peak lies within the inputs' range."""
    mass, stiffness, damping, frequency = (1 + 0.2 * x).T
    return 1 / np.hypot(stiffness - mass * frequency**2, 0.25 * damping * frequency)


OWN = {  # inputs, whether they are normal, the function
    "heat exchanger": (7, False, heat_exchanger),
    "pipe friction": (6, True, pipe_friction),
    "resonance": (4, False, resonance),
    "series system": (6, True, lambda x: (np.exp(0.2 * x[:, :3]) - 0.3 * x[:, 3:]).min(axis=1)),
    "hinge": (5, False, lambda x: np.maximum(x @ [1, 0.8, 0.5, 0.3, 0.1] - 0.2, 0)),
    "largest": (4, False, lambda x: x.max(axis=1)),
    "step": (4, False, lambda x: (x[:, 0] + 0.5 * x[:, 1] > 0.2) + 0.3 * x[:, 2]),
    "distance": (3, True, lambda x: np.linalg.norm(x - 0.3, axis=1)),
    "lognormal": (4, True, lambda x: np.exp(x @ [0.7, 0.5, 0.3, 0.2])),
    "saturation": (4, True, lambda x: np.tanh(x @ [1.2, 0.8, 0.4, 0.2])),
    "waves": (3, True, lambda x: np.sin(1.5 * x[:, 0]) + x[:, 1] * np.cos(x[:, 2])),
}


@dataclass(frozen=True)
class Problem:
    """Random runs to learn from, and others to test on. Noise is in both."""

    normal: np.ndarray  # for each input
    points: np.ndarray
    values: np.ndarray
    test_points: np.ndarray
    test_values: np.ndarray

    @property
    def inputs(self):
        normal, uniform = stats.norm(), stats.uniform(-1, 2)
        return [normal if is_normal else uniform for is_normal in self.normal]

    def error(self, predicted):
        return np.sqrt(np.mean((predicted - self.test_values) ** 2)) / self.test_values.std()


def model_of(label):
    """Which inputs are normal, and the function without its noise."""
    name, _, count = label.partition("~")[0].partition(":")
    if name in OWN:
        inputs, all_normal, function = OWN[name]
        return np.full(inputs, all_normal), function
    published = getattr(uqtestfuns, name)(*([int(count)] if count else []))
    marginals = published.prob_input.marginals
    normal = np.array([marginal.distribution != "uniform" for marginal in marginals])

    def function(x):
        u = np.where(normal, special.ndtr(x), (x + 1) / 2)
        return published(np.column_stack([marginal.icdf(u[:, j]) for j, marginal in enumerate(marginals)]))

    return normal, function


def make(label, runs, seed):
    (normal, function), rng = model_of(label), np.random.default_rng(seed)
    x = _standard(rng.random((runs + TEST_RUNS, len(normal))), normal)
    y = function(x)
    y = y + float(label.partition("~")[2] or 0) * y.std() * rng.standard_normal(len(y))
    return Problem(normal, x[:runs], y[:runs], x[runs:], y[runs:])


def _standard(u, normal):
    return np.where(normal, special.ndtri(u), 2 * u - 1)
