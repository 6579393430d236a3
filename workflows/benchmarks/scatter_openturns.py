"""The peer of the accuracy benchmark: OpenTURNS's sparse polynomial chaos, tuned on the test set."""

import time

import numpy as np
import openturns as ot

NORMS = (0.5, 0.75, 1.0)
MAX_DEGREE = 14
MAX_TERMS = 3000


def sweep(problem, is_sparse=True):
    """The least test error of LARS, or of least squares, over q-norms and degrees; and its CPU seconds."""
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    law = ot.JointDistribution([ot.Normal() if normal else ot.Uniform() for normal in problem.normal])
    families = [ot.HermiteFactory() if normal else ot.LegendreFactory() for normal in problem.normal]
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    points, values = ot.Sample(problem.points), ot.Sample(problem.values[:, None])
    errors, seconds = [], 0.0
    for q in NORMS:
        order = ot.HyperbolicAnisotropicEnumerateFunction(len(families), q)
        basis = ot.OrthogonalProductPolynomialFactory(families, order)
        for degree in range(1, MAX_DEGREE + 1):
            size = order.getBasisSizeFromTotalDegree(degree)
            if size > MAX_TERMS or (not is_sparse and 2 * size > len(points)):
                break
            start = time.process_time()
            if is_sparse:
                strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
                chaos = ot.FunctionalChaosAlgorithm(points, values, law, *strategies)
            else:
                chaos = ot.LeastSquaresExpansion(points, values, law, basis, size, "Cholesky")
            chaos.run()
            seconds += time.process_time() - start
            errors.append(problem.error(np.ravel(chaos.getResult().getMetaModel()(problem.test_points))))
    return min(errors), seconds
