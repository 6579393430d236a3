"""Expansions whose terms are known, made without any search."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import stats

from dsht.inputs import Inputs
from dsht.result import Expansion
from dsht.statistics.series import parts_of
from dsht.surrogate import Chaos, Fitted, Note, Output, Outputs, Parts, Record, RunData, Terms, Validation

SIZES = (16, 8)


def planted(inputs, indices, coefficients, *, outputs=None, error=0.0, real=True, **record):
    """The given sum, with held-out runs that it misses by about `error`."""
    inputs, indices = Inputs.declared(inputs, SIZES), np.array(indices, int).reshape(-1, len(inputs))
    table = np.array(coefficients) * 1.0
    outputs = outputs or Outputs((Output("y", table.shape[1:]),))
    table = table.reshape(len(indices), outputs.width)
    rng = np.random.default_rng(0)
    predicted = inputs.bases.combine(inputs.bases.draw(rng, 60), indices, table)
    predicted = predicted.real if real else predicted
    errors = np.zeros(outputs.width) + error
    with np.errstate(over="ignore", invalid="ignore"):
        noise = np.nan_to_num(errors * predicted.std(axis=0), posinf=0) * rng.standard_normal(predicted.shape)
    record["notes"] = tuple(map(Note, record.get("notes", ())))
    record = Record(**{"design": {"kind": "table"}, "total": 60, "done": 60, **record})
    chaos = Chaos(inputs.bases, Terms(indices, table), real)
    return Expansion(
        Parts(inputs, outputs, Fitted(chaos, Validation(predicted + noise, predicted, errors)), record)
    )


def projected(model, inputs, degree, runs=600):
    """Least squares on every term up to a total degree. The model is vectorised."""
    inputs, rng = Inputs.declared(inputs, SIZES), np.random.default_rng(0)
    ranges = [range(min(basis.size, degree + 1)) for basis in inputs.bases]
    indices = np.array([index for index in product(*ranges) if sum(index) <= degree])
    points, unseen = inputs.bases.draw(rng, runs), inputs.bases.draw(rng, 200)
    (outputs, values), observed = Outputs.gather(model(points), runs), Outputs.gather(model(unseen), 200)[1]
    table = np.linalg.lstsq(inputs.bases.matrix(points, indices), values)[0]
    table[np.abs(table) < 1e-12 * np.abs(table).max(axis=0)] = 0
    indices, table = indices[table.any(axis=1)], table[table.any(axis=1)]
    predicted = inputs.bases.combine(unseen, indices, table)
    fitted = Fitted(
        Chaos(inputs.bases, Terms(indices, table), np.isrealobj(values)), Validation.of(observed, predicted)
    )
    return Expansion(Parts(inputs, outputs, fitted, Record({"kind": "table"}, runs, runs)))


def with_runs(result, points, values):
    parts, runs = parts_of(result), RunData(np.arange(len(points)), points, values.reshape(len(points), -1))
    return Expansion(parts._replace(record=replace(parts.record, runs=runs)))


ISHIGAMI_INPUTS = [stats.uniform(-np.pi, 2 * np.pi)] * 3


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def ishigami_indices():
    """First-order and total, in closed form."""
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    one, two, joint = parts / parts.sum()
    return np.array([one, two, 0]), np.array([one + joint, two, joint])
