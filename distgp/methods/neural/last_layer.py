"""The Gaussian process on a network's features: Bayesian linear regression on its last layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from distgp.blocks.tasks import total
from distgp.methods.neural.runs import Shuffled
from distgp.networks.perceptron import Network, Reals
from distgp.types import Floats

_RIDGE = 1e-6
"""The prior precision of a weight, as a share of the features' mean sum of squares."""
_PIECES_OF_A_TASK = 32


def _sums(network: Network, x: Reals, y: Reals) -> tuple[Floats, Floats]:
    features = network.features(x)
    return features @ features.T, features @ (y - network.layers[-1] @ features).T


@dataclass(frozen=True, eq=False)
class Member:
    """A network in double precision, with the posterior of its last layer."""

    network: Network
    precision: Floats
    """The precision of each output's weights, for residuals of unit variance."""

    @staticmethod
    def of(network: Network, gram: Floats, cross: Floats) -> Member:
        """From the sums of squares of the features, and of their products with the residuals."""
        ridge = _RIDGE * np.trace(gram) / len(gram)
        return Member(network, ridge * np.eye(len(gram)))._updated(gram, cross)

    def _updated(self, gram: Floats, cross: Floats) -> Member:
        precision = self.precision + gram
        change = cho_solve((np.linalg.cholesky(precision), True), cross).T
        return Member(self.network.with_last_layer(self.network.layers[-1] + change), precision)

    def given(self, x: Reals, y: Reals) -> Member:
        """The posterior after more runs, with inputs (input, run) and targets (output, run)."""
        return self._updated(*_sums(self.network, x, y))

    @cached_property
    def whitener(self) -> Floats:
        """Times the features, it gives vectors whose products are the posterior covariance."""
        lower = np.linalg.cholesky(self.precision)
        return np.asarray(solve_triangular(lower, np.eye(len(lower)), lower=True))

    def take(self, outputs: slice) -> Member:
        last = self.network.layers[-1][outputs]
        return Member(self.network.with_last_layer(last), self.precision)


def _sums_of_pieces(numbers: range, networks: Sequence[Network], data: Shuffled) -> tuple[Any, ...]:
    pieces = map(data.piece, numbers)
    each = [[own for network in networks for own in _sums(network, *piece)] for piece in pieces]
    return tuple(sum(terms) for terms in zip(*each, strict=True))


def posteriors(networks: Sequence[Network], data: Shuffled) -> tuple[Member, ...]:
    """Condition each network's last layer on every training run, in one pass."""
    networks = [network.astype(float) for network in networks]
    numbers = range(len(data.pieces))
    tasks = [numbers[start : start + _PIECES_OF_A_TASK] for start in numbers[::_PIECES_OF_A_TASK]]
    local = not data.storage.shared
    sums = total(_sums_of_pieces, tasks, networks, data, name="Fitting last layers", local=local)
    return tuple(map(Member.of, networks, sums[::2], sums[1::2]))
