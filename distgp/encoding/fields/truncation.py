"""The truncation error of a basis on runs that were not used to find it.

Each fold of runs is taken out of the second moments, and the basis is found again. All of this
happens in the coordinates of the modes, which hold far more than any basis keeps.
"""

import numpy as np

from distgp.types import Floats, Ints

SAMPLE = 2048


def fold_count(runs: int) -> int:
    return 20 if runs < 200 else 10 if runs < 20_000 else 2


class Folds:
    def __init__(
        self, scores: Floats, folds: Ints, energy: Floats, variance: float, runs: int
    ) -> None:
        """Find the basis again without each fold.

        ``scores`` is (sampled run, mode), and ``folds`` gives each of those runs' fold.
        """
        self._root = np.sqrt(energy)
        self._count = len(scores)
        self._outside = max(variance - float(energy.sum()), 0.0)
        self._folds = []
        for fold in np.unique(folds):
            held = scores[folds == fold] * self._root
            shift = -held.sum(axis=0) / (runs - len(held))
            moments = runs * np.diag(energy) - held.T @ held
            moments -= (runs - len(held)) * np.outer(shift, shift)
            axes = np.linalg.eigh(moments)[1][:, ::-1]
            self._folds.append(((held - shift) @ axes, axes))

    def errors(self) -> Floats:
        """The mean squared truncation error for each rank from 0, summed over weighted cells."""
        captured = np.mean(np.concatenate([scores for scores, _ in self._folds]) ** 2, axis=0)
        return np.append(np.cumsum(captured[::-1])[::-1], 0.0) + self._outside

    def covariance(self, rank: int) -> Floats:
        """The second moments of the truncation error in the modes' weights, as (mode, mode)."""
        by_fold = [scores[:, rank:] @ axes[:, rank:].T for scores, axes in self._folds]
        errors = np.concatenate(by_fold)
        errors /= self._root
        return errors.T @ errors / self._count


def error_correlation(errors: Floats) -> Floats:
    """The correlation between components, from standardised held-out errors (run, component)."""
    runs, count = errors.shape
    moments = errors.T @ errors + 1e-12 * np.eye(count)
    correlation = moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    # Shrink towards the identity, as few runs would suggest directions with no error at all.
    shrinkage = (count + 2) / (count + 2 + 4 * runs)
    shrunk: Floats = (1 - shrinkage) * correlation + shrinkage * np.eye(count)
    return shrunk
