"""What a truncated basis leaves out of runs that did not make it.

Each fold of runs is taken out of the second moments, and the basis is found again. All of this
happens in the coordinates of the modes, which hold far more than any basis keeps.
"""

from __future__ import annotations

import numpy as np

from distgp.types import Floats

SAMPLE = 2048


class Folds:
    def __init__(self, scores: Floats, energy: Floats, variance: float, runs: int) -> None:
        """``scores`` is (sampled run, mode), in random order."""
        self._root = np.sqrt(energy)
        self._count = len(scores)
        self._outside = max(variance - float(energy.sum()), 0.0)
        self._folds = []
        folds = 20 if runs < 200 else 10 if runs < 20_000 else 2
        for held in np.array_split(scores * self._root, min(folds, len(scores))):
            shift = -held.sum(axis=0) / (runs - len(held))
            moments = runs * np.diag(energy) - held.T @ held
            turn = np.linalg.eigh(moments - (runs - len(held)) * np.outer(shift, shift))[1][:, ::-1]
            self._folds.append(((held - shift) @ turn, turn))

    def errors(self) -> Floats:
        """The mean squared truncation error for each rank from 0, summed over weighted cells."""
        captured = np.mean(np.concatenate([own for own, _ in self._folds]) ** 2, axis=0)
        return np.append(np.cumsum(captured[::-1])[::-1], 0.0) + self._outside

    def covariance(self, rank: int) -> Floats:
        """(mode, mode): the second moments of the truncation error, as weights of the modes."""
        errors = np.concatenate([own[:, rank:] @ turn[:, rank:].T for own, turn in self._folds])
        errors /= self._root
        return errors.T @ errors / self._count


def total_errors(truncation: Floats, unexplained: Floats) -> Floats:
    """The held-out error for each rank, given the share of each component that its model misses."""
    captured = -np.diff(truncation)[: len(unexplained)]
    return truncation[: len(unexplained) + 1] + np.append(0.0, np.cumsum(captured * unexplained))


def error_correlation(errors: Floats) -> Floats:
    """Between components, from standardised held-out errors (run, component)."""
    runs, count = errors.shape
    moments = errors.T @ errors + 1e-12 * np.eye(count)
    found = moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    # Few runs would find directions with no error at all.
    doubt = (count + 2) / (count + 2 + 4 * runs)
    shrunk: Floats = (1 - doubt) * found + doubt * np.eye(count)
    return shrunk
