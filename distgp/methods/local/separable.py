"""Local estimates of a lengthscale for each input, as in laGP's ``aGPsep``."""

import numpy as np

from distgp.kernels.local import Local
from distgp.kernels.separable import evaluate
from distgp.types import Floats, Ints

_MAX_STEPS = 40
_TOLERANCE = 5e-3
"""The expected gain in log-likelihood below which the scoring steps stop."""
_LONGEST_STEP = 2.0


def _steps(logs: Floats, gradient: Floats, information: Floats, bounds: Floats) -> Floats:
    """Scoring steps of bounded length. A parameter that presses on its bound stays there."""
    free = np.where(gradient > 0, logs < bounds[1], logs > bounds[0])
    matrix = information * (free[:, :, None] & free[:, None]) + 1e-3 * np.eye(logs.shape[1])
    steps = np.linalg.solve(matrix, (gradient * free)[..., None])[..., 0]
    steps[:, -1] = steps[:, -1].clip(-_LONGEST_STEP, _LONGEST_STEP)
    return np.asarray(steps / np.maximum(np.abs(steps).max(axis=1) / _LONGEST_STEP, 1.0)[:, None])


def separable_gp(
    rows: Floats, designs: Ints, points: Floats, logs: Floats, bounds: Floats, spread: float
) -> Local:
    """Fit as `local_gp` does, with a theta for each coordinate and then the nugget in ``logs``.

    ``spread`` is the prior sd of the log of each theta about their mean. A few dozen runs cannot
    settle them all alone.
    """
    dims = points.shape[1]
    bounds = bounds[:, [*[0] * dims, 1]]
    precision = np.pad(np.eye(dims) - 1 / dims, (0, 1)) / spread**2
    logs = np.array(logs, float)
    best = np.full(len(points), -np.inf)
    moments = np.full((len(points), 3), np.nan)
    steps = np.zeros(logs.shape)
    promised = np.zeros(len(points))
    moving = np.arange(len(points))
    for _ in range(_MAX_STEPS):
        trial = (logs[moving] + steps[moving]).clip(*bounds)
        found = evaluate(rows, designs[moving], points[moving], trial)
        pull = np.sum(trial[:, None] * precision, axis=2)
        objective = found.log_likelihood - 0.5 * np.sum(trial * pull, axis=1)
        better = objective > best[moving]
        improved = moving[better]
        steps[moving] /= 2
        promised[moving] /= 2
        logs[improved] = trial[better]
        best[improved] = objective[better]
        moments[improved] = found.moments[better]
        gradient = (found.gradient - pull)[better]
        steps[improved] = _steps(
            trial[better], gradient, found.information[better] + precision, bounds
        )
        promised[improved] = np.sum(steps[improved] * gradient, axis=1)
        moving = moving[promised[moving] > _TOLERANCE]
        if not len(moving):
            break
    return Local(moments[:, 0], moments[:, 1], moments[:, 2], logs)
