"""Weights for an average of models, from their held-out errors."""

import numpy as np
from scipy.optimize import nnls

from distgp.types import Floats

_RESAMPLES = 16
_LEAST_WEIGHT = 0.12
_MOST_MEMBERS = 3


def _simplex_least_squares(errors: Floats) -> Floats:
    """The weights that sum to 1 and give the least squared error."""
    rows = np.vstack(
        [errors / (np.linalg.norm(errors, axis=0).min() + 1e-300), np.ones(errors.shape[1])]
    )
    weights = nnls(rows, np.append(np.zeros(len(errors)), 1.0), maxiter=500)[0]
    return np.asarray(weights / weights.sum())


def _bagged(errors: Floats) -> Floats:
    # Dividing by the root of a run's typical error brings the loss near the absolute error.
    typical = np.sort(np.abs(errors), axis=1)[:, :2].mean(axis=1)
    errors = errors / np.sqrt(typical + 0.3 * typical.mean() + 1e-300)[:, None]
    counts = np.random.default_rng(0).exponential(size=(_RESAMPLES, len(errors), 1))
    return np.asarray(
        np.mean([_simplex_least_squares(errors * np.sqrt(c)) for c in counts], axis=0)
    )


def stacking_weights(errors: Floats) -> Floats:
    """The stacking weights for errors (run, model), averaged over Bayesian bootstraps of the runs.

    Each model costs prediction time, so those with little weight get none.
    """
    kept = np.arange(errors.shape[1])
    shares = np.ones(1)
    while len(kept) > 1:
        shares = _bagged(errors[:, kept])
        if shares.min() >= _LEAST_WEIGHT and len(kept) <= _MOST_MEMBERS:
            break
        kept = np.delete(kept, np.argmin(shares))
        shares = np.ones(1)
    weights = np.zeros(errors.shape[1])
    weights[kept] = shares
    return weights
