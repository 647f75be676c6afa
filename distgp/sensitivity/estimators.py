"""Sobol indices and their intervals, of any linear combination of some columns.

The estimators of Saltelli (2010) and Jansen (1999) are applied to the products of the columns, so
that one set of predictions serves every cell of a field.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from distgp.types import Floats

REPEATS = 8
"""The number of independent scrambles of the points, which give the sampling error."""
DRAWS = 100
"""The number of draws of the emulator's error."""


def _products(values: Floats) -> Floats:
    """The products of the columns that estimate each variance.

    The shape goes from (2 + input, sample, point, column) to (variance, sample, column, column).

    The variances are the whole, each input's first-order part, and each input's total part.
    """
    values = values - values[:2].mean(axis=(0, 2))[:, None]
    first = values[0]
    second = values[1]
    changes = values[2:] - first

    def product(a: Floats, b: Floats) -> Floats:
        return a.swapaxes(-1, -2) @ b / a.shape[-2]

    whole = (product(first, first) + product(second, second)) / 2
    return np.concatenate([whole[None], product(second, changes), product(changes, changes) / 2])


class Variances(NamedTuple):
    """Quadratic forms in the coefficients of a combination, each as its upper triangle."""

    forms: Floats
    """The quadratic forms, as (variance, sample, pair).

    The samples are the repeats, the draws, and the draws' errors.
    """
    columns: int

    @staticmethod
    def of(means: Floats, drawn: Floats) -> "Variances":
        """Estimate the forms from values laid out as (2 + input, sample, point, column).

        The samples of ``means`` are the repeats. Those of ``drawn`` share a few points: the first
        is the mean there, and the others are draws. Only a draw's difference from that mean is
        used, so that most of the sampling error of those few points cancels.
        """
        repeats = _products(means)
        changes = _products(drawn[:, 1:]) - _products(drawn[:, :1])
        errors = _products(drawn[:, 1:] - drawn[:, :1]).mean(axis=1, keepdims=True)
        draws = repeats.mean(axis=1, keepdims=True) + changes
        forms = np.concatenate([repeats, draws, errors], axis=1)
        i, j = np.triu_indices(means.shape[-1])
        folded = (forms[..., i, j] + forms[..., j, i]) * np.where(i == j, 0.5, 1.0)
        return Variances(np.ascontiguousarray(folded), means.shape[-1])

    def summed(self, gram: Floats) -> Floats:
        """The variances summed over combinations whose coefficients have this Gram matrix.

        They are laid out as (variance, sample, 1).
        """
        return np.asarray(self.forms @ gram[np.triu_indices(self.columns)])[..., None]

    def of_each(self, coefficients: Floats) -> Floats:
        """The variances (variance, sample, combination) for coefficients (column, combination)."""
        i, j = np.triu_indices(self.columns)
        count, samples, pairs = self.forms.shape
        flat = self.forms.reshape(count * samples, pairs) @ (coefficients[i] * coefficients[j])
        return np.asarray(flat.reshape(count, samples, -1))


def indices(variances: Floats, unexplained: Floats | float, level: float) -> Floats:
    """The indices, their lower bounds and their upper bounds, as (3, 2 * input, combination).

    The emulator's error changes an index in two ways. Its correlation with the mean moves it either
    way, by as much as the draws show. It also has a variance of its own. The draws would share that
    out as the fitted kernel says, which few runs leave in doubt, so it may go to any of the inputs
    instead. So may ``unexplained``: the variance that the columns miss.
    """
    whole = variances[0, :REPEATS]
    parts = variances[1:, :REPEATS]
    drawn = variances[:, REPEATS:-1]
    probability = 0.5 + level / 2
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = whole.mean(axis=0)
        index = parts.mean(axis=1) / variance
        residuals = (parts - index[:, None] * whole) / variance
        sampling = stdtrit(REPEATS - 1, probability) * residuals.std(axis=1, ddof=1) / REPEATS**0.5
        shares = drawn[1:] / np.maximum(drawn[0], 0.05 * variance)
        explained = variance / (variance + variances[0, -1] + unexplained)
    margin = np.hypot(stdtrit(DRAWS - 1, probability) * shares.std(axis=1, ddof=1), sampling)
    lower = (explained * index - margin).clip(0, 1)
    upper = (1 - explained * (1 - index) + margin).clip(0, 1)
    return np.array([index, np.minimum(lower, index), np.maximum(upper, index)])
