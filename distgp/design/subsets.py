"""Uniform points in a small part of the unit box, by subset simulation (Au and Beck 2001).

A population is confined to ever lower levels of a score. At each level the best start Metropolis
chains, whose states are the next population. The shares that survive multiply to the volume.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from distgp.types import Floats, Ints

Score = Callable[[Floats, float], Floats]
"""A function ``score(points, level)``. A score that is over the level need not be exact."""
Limits = Sequence[tuple[Score, float]]

_SURVIVING = 0.2
_MOST_SWEEPS = 6
"""The most sweeps between two states of a chain that are kept."""
_LEAST_SHARE = 1e-60


class EmptySet(Exception):
    """The error raised when no point is found within the threshold.

    The score with this ``number`` came no lower than ``least``, which it has at ``point``.
    """

    def __init__(self, number: int, least: float, point: Floats) -> None:
        super().__init__(number, least, point)
        self.number = number
        self.least = least
        self.point = point


class Sample(NamedTuple):
    points: Floats
    share: float
    share_sd: float


def _root(points: Floats) -> Floats:
    """A Cholesky factor of the points' covariance."""
    covariance = np.atleast_2d(np.cov(points, rowvar=False, bias=True))
    covariance += np.diag(1e-10 * covariance.diagonal() + 1e-30)
    return np.asarray(np.linalg.cholesky(covariance), float)


class _Mixture:
    """Normal distributions around some points: one for all, and one for each cluster of them."""

    def __init__(self, points: Floats, rng: np.random.Generator) -> None:
        least = 3 * points.shape[1] + 3
        z = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
        centres = z[rng.permutation(len(z))[: np.clip(len(z) // (2 * least), 1, 16)]]
        for _ in range(5):  # Lloyd's algorithm
            labels = cdist(z, centres, "sqeuclidean").argmin(axis=1)
            masks = [labels == label for label in np.unique(labels)]
            centres = np.array([z[mask].mean(axis=0) for mask in masks])
        parts = [points, *(points[mask] for mask in masks if mask.sum() >= least)]
        self._weights = np.array([len(points) / 2, *map(len, parts[1:])])
        self._weights /= self._weights.sum()
        self._means = np.array([part.mean(axis=0) for part in parts])
        self._roots = np.array([_root(part) for part in parts])
        # A chain would stick wherever the tails of the proposal are too thin.
        self._roots[0] *= 1 + 1 / np.sqrt(points.shape[1])
        self._inverses = np.linalg.inv(self._roots).swapaxes(1, 2)
        self._constants = np.log(self._weights) - np.log(self._roots.diagonal(0, 1, 2)).sum(axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        which = rng.choice(len(self._weights), count, p=self._weights)
        normals = rng.standard_normal((count, self._means.shape[1]))
        return np.asarray(self._means[which] + np.einsum("pij,pj->pi", self._roots[which], normals))

    def log_density(self, points: Floats) -> Floats:
        z = (points - self._means[:, None]) @ self._inverses
        return np.asarray(np.logaddexp.reduce(self._constants[:, None] - np.sum(z**2, axis=2) / 2))


class _ProbitMixture:
    """A `_Mixture` on the probit scale, which suits a set that reaches the sides of the box."""

    def __init__(self, points: Floats, rng: np.random.Generator) -> None:
        self._mixture = _Mixture(ndtri(points), rng)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return np.asarray(ndtr(self._mixture.draw(count, rng).clip(-8, 8)))

    def log_density(self, points: Floats) -> Floats:
        z = ndtri(points)
        return np.asarray(self._mixture.log_density(z) + np.sum(z**2, axis=1) / 2)


class _Chains:
    """Metropolis chains, whose target is uniform within some limits.

    Each half takes its proposals from the other's starting points. A proposal fitted to the very
    points that it moves would favour leaving them, and bias the volume.
    """

    def __init__(
        self, points: Floats, scores: Floats, limits: Limits, rng: np.random.Generator, copies: int
    ) -> None:
        """Start this many ``copies`` of a chain at each point."""
        self.points = points.repeat(copies, axis=0)
        self.scores = scores.repeat(copies)
        self._limits = limits
        self._rng = rng
        count, dims = points.shape
        self._halves = np.split(np.arange(count * copies), [count // 2 * copies])
        self._guides = np.split(points, [count // 2])[::-1]
        if count < 4 * dims + 8:
            # Too few to suggest a shape, as where the score is flat. The whole box must do.
            self._guides = list(rng.random((2, 100 * dims, dims)))
        kinds = _Mixture, _ProbitMixture
        self._mixtures = [[kind(guide, rng) for guide in self._guides] for kind in kinds]
        self._acceptance = np.ones(len(kinds))
        self._shortest = -1.0
        """The log of the shortest step, as a share of a difference."""

    def _accept(self, which: Ints, proposed: Floats) -> Ints:
        """Move to those proposals that are within every limit. Returns which chains moved."""
        inside = np.all((proposed > 0) & (proposed < 1), axis=1)
        scores = np.zeros(len(which))
        for score, level in self._limits:
            scores[inside] = score(proposed[inside], level)
            inside &= scores <= level
        self.points[which[inside]] = proposed[inside]
        self.scores[which[inside]] = scores[inside]
        return which[inside]

    def _jump(self) -> Ints:
        """Propose points that ignore the present ones, from the mixtures that have done better."""
        kind = self._acceptance.argmax()
        which = []
        proposals = []
        for mixture, rows in zip(self._mixtures[kind], self._halves, strict=True):
            proposed = mixture.draw(len(rows), self._rng)
            ratio = mixture.log_density(self.points[rows]) - mixture.log_density(proposed)
            passed = -self._rng.exponential(size=len(rows)) < ratio
            which.append(rows[passed])
            proposals.append(proposed[passed])
        moved = self._accept(np.concatenate(which), np.concatenate(proposals))
        self._acceptance[kind] = len(moved) / len(self.points)
        return moved

    def _step(self) -> None:
        """Propose steps of many lengths along the difference of two points, for any shape."""
        steps = []
        for guide, rows in zip(self._guides, self._halves, strict=True):
            first, second = guide[self._rng.integers(len(guide), size=(2, len(rows)))]
            # A whole difference can lead from one piece of the set to another.
            lengths = np.minimum(10 ** self._rng.uniform(self._shortest, 0.1, (len(rows), 1)), 1.0)
            steps.append(lengths * (first - second))
        moved = self._accept(np.arange(len(self.points)), self.points + np.concatenate(steps))
        self._shortest = min(self._shortest + 3 * (len(moved) / len(self.points) - 0.25), -0.5)

    def advance(self, renewed: float) -> None:
        """Move the chains until about the share ``renewed`` of them has jumped."""
        stale = np.ones(len(self.points), bool)
        for _ in range(_MOST_SWEEPS):
            stale[self._jump()] = False
            self._step()
            if 1 - stale.mean() >= renewed:
                return


class _Population:
    def __init__(self, size: int, dims: int, rng: np.random.Generator) -> None:
        self.rng = rng
        self.points = rng.random((size, dims))
        self.scores = np.zeros(size)
        self.ancestors = np.arange(size)
        self.share = 1.0

    def narrow(self, limits: Limits, renewed: float) -> None:
        """Keep the points within the last limit, and fill up with the states of their chains."""
        size = len(self.points)
        kept = np.flatnonzero(self.scores <= limits[-1][1])
        # Relatives may lie close together, so they go into the same half of the chains.
        kept = kept[np.argsort(self.rng.permutation(size)[self.ancestors[kept]], kind="stable")]
        self.share *= len(kept) / size
        # Where few survive, each starts several chains, so that none is long.
        copies = max(int(_SURVIVING * size) // len(kept), 1)
        chains = _Chains(self.points[kept], self.scores[kept], limits, self.rng, copies)
        ancestors = self.ancestors[kept].repeat(copies)
        states = []
        for _ in range(-(-size // len(ancestors))):
            chains.advance(renewed)
            states.append((chains.points.copy(), chains.scores.copy(), ancestors))
        columns = zip(*states, strict=True)
        self.points, self.scores, self.ancestors = (np.concatenate(c)[-size:] for c in columns)

    def sample(self) -> Sample:
        # The variance follows from how few of the first points have descendants (Chan and Lai
        # 2013), so it also shows moves that mix poorly.
        size = len(self.points)
        relative = np.sum((np.bincount(self.ancestors) / size) ** 2) - 1 / size
        return Sample(self.points, self.share, self.share * float(np.sqrt(max(relative, 0.0))))


def _next_level(scores: Floats, threshold: float, share: float) -> float | None:
    """The next level of the score, or None once the scores have settled above the threshold."""
    ordered = np.sort(scores)
    if ordered[-1] <= threshold:
        return threshold
    lower = ordered[ordered < ordered[-1]]
    if not len(lower) or share < _LEAST_SHARE:
        return None
    level = float(lower[min(int(_SURVIVING * len(scores)), len(lower) - 1)])
    settled = share < 1e-9 and level - ordered[0] < 0.03 * (ordered[0] - threshold)
    return None if settled else max(level, threshold)


def subset_sample(
    scores: Sequence[Score], threshold: float, size: int, dims: int, rng: np.random.Generator
) -> Sample:
    """Draw ``size`` points at which no score is over the threshold, or else raise `EmptySet`.

    A score is evaluated only where the earlier ones are within the threshold.
    """
    population = _Population(size, dims, rng)
    for number, score in enumerate(scores):
        earlier = [(other, threshold) for other in scores[:number]]
        population.scores = score(population.points, np.inf)
        while not population.scores.max() <= threshold:
            level = _next_level(population.scores, threshold, population.share)
            if level is None:
                best = population.scores.argmin()
                raise EmptySet(number, population.scores[best], population.points[best])
            last = level == threshold and number + 1 == len(scores)
            population.narrow([*earlier, (score, level)], 0.6 if last else 0.25)
    return population.sample()


def stratified(points: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Choose one point at random from each of ``count`` compact groups of equal size.

    Unlike a maximin choice, which crowds the boundary, this keeps the points' distribution.
    """
    chosen = []
    groups = [(np.arange(len(points)), count)]
    while groups:
        rows, wanted = groups.pop()
        if wanted == 1:
            chosen.append(rng.choice(rows))
            continue
        rows = rows[np.argsort(points[rows, points[rows].var(axis=0).argmax()], kind="stable")]
        cut = len(rows) * (wanted // 2) // wanted
        groups += [(rows[:cut], wanted // 2), (rows[cut:], wanted - wanted // 2)]
    return rng.permutation(chosen)
