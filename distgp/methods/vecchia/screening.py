"""Samples of a large archive in which a rare regime is common, with weights that undo that.

Runs that a model predicts badly are drawn more often, and weighted less (Horvitz and Thompson
1952). The worst are so few that each gives way to the runs around it, which share its weight.
"""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.neighbourhoods import Finder, gather_runs, neighbour_sets
from distgp.methods.vecchia.model import VecchiaModel
from distgp.types import Floats, Ints
from distgp.validation.validate import Validator

_NEIGHBORS = 16
"""The number of neighbours in screening, which is enough to tell where the errors are large."""
_OUTLYING = 5.0
"""The multiple of the RMSE beyond which an error is an outlier."""
_MOST_OUTLIERS = 150
_AROUND = 64


class Pool(NamedTuple):
    runs: Runs
    errors: Floats
    masses: Floats
    """The number of screened runs that each run stands for."""

    def chances(self, count: int) -> Floats:
        """Each run's probability of being in a sample of about ``count`` runs.

        Half of them are drawn at random, and half by their errors.
        """
        sizes = np.abs(self.errors) / (np.abs(self.errors).max() or 1) + 1e-100
        parts = [self.masses * sizes**power for power in (0, 0, 1, 2)]
        shares = np.mean([part / part.sum() for part in parts], axis=0)
        # In powers of four, so that many runs have the same weight.
        least = min(count / self.masses.sum() / 2, 1.0)
        steps = np.round(np.log(count * shares / least) / np.log(4))
        return np.asarray(np.minimum(least * 4.0**steps, 1.0))

    def draw(self, count: int) -> tuple[Runs, Floats]:
        """Draw about ``count`` runs, in order of their weights, which average one."""
        chances = self.chances(count)
        weights = self.masses / chances
        drawn = np.flatnonzero(np.random.default_rng(0).random(len(chances)) < chances)
        drawn = drawn[np.argsort(weights[drawn], kind="stable")]
        return self.runs.take(drawn), weights[drawn] / weights[drawn].mean()

    def halves(self) -> list["Pool"]:
        """Split the pool into two halves, with no run in both."""
        # The archive's order may follow a pattern, which an odd multiplier's top bit does not.
        side = (self.runs.ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(63)
        return [
            Pool(self.runs.take(s), self.errors[s], self.masses[s]) for s in (side > 0, side < 1)
        ]


def held_out_errors(model: VecchiaModel, runs: Runs, validator: Validator) -> Floats:
    return np.asarray(runs.y - validator.held_out(model, runs, stage="Screening runs").mean[:, 0])


def nearest_others(model: VecchiaModel, runs: Runs, count: int) -> Ints:
    """The `neighbour_sets` of some runs. Without noise, copies are skipped, as in validation."""
    p = model.parameters
    beyond = -1.0 if p.nugget else model.duplicate_distance
    return neighbour_sets(Finder(model.index, p.embed, count, beyond), runs)


def screen(model: VecchiaModel, runs: Runs, column: Column, validator: Validator) -> Pool:
    """Pool some runs and those around the worst predicted, with their held-out errors.

    ``runs`` are a random sample of the column.
    """
    quick = replace(model, neighbors=min(_NEIGHBORS, model.neighbors))
    errors = np.nan_to_num(held_out_errors(quick, runs, validator))
    worst = np.argsort(-np.abs(errors), kind="stable")[:_MOST_OUTLIERS]
    worst = worst[np.abs(errors[worst]) > _OUTLYING * np.sqrt(np.mean(errors**2))]
    if not len(worst):
        return Pool(runs, errors, np.ones(len(errors)))
    ids = nearest_others(model, runs.take(worst), _AROUND - 1).ravel()
    around = gather_runs(column, ids, attrgetter("y"))
    around_errors = np.nan_to_num(held_out_errors(quick, around, validator))
    places = np.searchsorted(around.ids, ids[ids >= 0])
    rest = np.delete(np.arange(len(errors)), worst)
    # Where the surroundings of two runs overlap, a run counts for both.
    masses = 4.0 ** np.round(np.log(np.bincount(places) / _AROUND) / np.log(4))
    return Pool(
        Runs.join([runs.take(rest), around]),
        np.concatenate([errors[rest], around_errors]),
        np.concatenate([np.ones(len(rest)), masses]),
    )
