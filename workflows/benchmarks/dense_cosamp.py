"""CoSaMP (Needell and Tropp, 2009) on the whole sampling matrix, as the paper compares with it."""

import math

import numpy as np
from planted import factor

ROUNDS = 30


def rows_for(function):
    """A multiple of s·D·log M, about the least that is exact in nine trials of ten."""
    sparsity, inputs = function.indices.shape
    return 20 + round(
        (0.8 if function.kinds[0] == "fourier" else 2) * sparsity * inputs * math.log(function.size)
    )


def bytes_for(function):
    itemsize = 16 if function.kinds[0] == "fourier" else 8
    return itemsize * rows_for(function) * function.size ** len(function.kinds)


def dense_cosamp(function, seed):
    """Indices and coefficients."""
    (sparsity, inputs), kind, size = function.indices.shape, function.kinds[0], function.size
    points = np.random.default_rng([seed, 1]).random((rows_for(function), inputs))
    points = points if kind == "fourier" else np.cos(np.pi * points)
    values, matrix = function(points), np.ones((len(points), 1))
    for x in points.T[::-1]:
        matrix = (factor(kind, x, np.arange(size))[:, :, None] * matrix[:, None, :]).reshape(len(x), -1)
    support, residual = np.zeros(0, int), values
    for _ in range(ROUNDS):
        if np.iscomplexobj(matrix):
            proxy = np.abs(residual.conj() @ matrix)
        else:  # in real parts, so that the matrix is not copied as complex numbers
            proxy = np.hypot(*np.array([residual.real, residual.imag]) @ matrix)
        merged = np.union1d(support, np.argpartition(-proxy, 2 * sparsity)[: 2 * sparsity])
        solution = np.linalg.lstsq(matrix[:, merged], values)[0]
        largest = np.argsort(-np.abs(solution))[:sparsity]
        support, coefficients = merged[largest], solution[largest]
        residual = values - matrix[:, support] @ coefficients
        if np.linalg.norm(residual) < 1e-12 * np.linalg.norm(values):
            break
    return np.column_stack(np.unravel_index(support, [size] * inputs)), coefficients
