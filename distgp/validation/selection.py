"""The one test by which a model is better than another, and the greedy search that uses it.

`distgp.methods.moves` lists what the searches try.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from distgp.types import JSON, Floats

log = logging.getLogger("distgp")
T = TypeVar("T")


class Losses(NamedTuple):
    """A candidate's CRPS and squared error at each of some held-out runs."""

    crps: Floats
    squares: Floats
    """The squared errors."""

    @staticmethod
    def of_errors(errors: Floats, weights: Floats | float = 1.0) -> Losses:
        """The losses of errors that are taken to be normal, with error bars that suit them."""
        return Losses(weights * np.abs(errors) / math.sqrt(2), weights * errors**2)

    @property
    def rmse(self) -> float:
        return math.sqrt(self.squares.mean())

    def record(self, change: str, kept: bool) -> JSON:
        """Make and log an entry for the ``candidates`` of `Emulator.describe`."""
        entry = {"change": change, "crps": float(self.crps.mean()), "rmse": self.rmse, "kept": kept}
        log.info("Tried %s", entry)
        return entry


def _mean_and_error(new: Floats, old: Floats) -> tuple[float, float]:
    """The mean of ``new``, and its standard error as a multiple of the mean of ``old``."""
    ratio = new.mean() / (old.mean() or 1.0)
    return float(new.mean()), float(np.std(new - ratio * old)) / math.sqrt(len(new))


def better(new: Losses, old: Losses, margin: float, negligible: float = 0.0) -> bool:
    """Whether the CRPS clearly falls by the share ``margin``, and the RMSE does not clearly rise.

    Clearly is by one standard error. Both losses are of the same runs, so what makes a run hard for
    both cancels. A negative margin is a loss that a simpler or cheaper model may have, in either
    score. An RMSE of ``negligible`` may be added in any case.
    """
    crps, crps_error = _mean_and_error(new.crps, old.crps)
    # A few hard runs that neither model mends leave the size of a gain uncertain, but not its sign.
    gaps = new.crps - (1 - margin) * old.crps
    crps_error = min(crps_error, float(np.std(gaps)) / math.sqrt(len(gaps)))
    squares, squares_error = _mean_and_error(new.squares, old.squares)
    # The CRPS of a calibrated normal distribution is its sd over the root of pi.
    most_crps = math.hypot((1 - margin) * old.crps.mean(), negligible / math.sqrt(math.pi))
    most_rmse = math.hypot((1 - min(margin, 0.0)) * old.rmse, negligible)
    return crps + crps_error <= most_crps and squares - squares_error <= most_rmse**2


class Move(NamedTuple):
    """A change that a search tries."""

    name: str
    margin: float = 0.0
    """The share by which the CRPS must fall for the move to be kept. See `better`."""
    repeats: int = 1
    """The most times that the move may be made in a row, if it is kept each time."""
    least_runs: int = 0
    """The least number of runs with which the move is tried."""


class Stage(NamedTuple):
    """Some moves in their order, and the sizes of the samples on which they are tried."""

    moves: Sequence[Move]
    fitted: int = 0
    """The most runs that estimate a candidate's parameters."""
    tested: int = 0
    """The most held-out runs that judge a candidate."""


Proposals = Mapping[str, Callable[[T], T | None]]
"""The function of each named move, which makes a trial from the best candidate so far.

A function returns None if there is nothing to try.
"""


def follow(
    moves: Sequence[Move],
    best: T,
    proposals: Proposals[T],
    keeps: Callable[[Move, T, T], bool],
    runs: int,
) -> T:
    """Make each move that has a proposal, for as long as ``keeps(move, trial, best)``."""
    for move in moves:
        for _ in range(move.repeats if move.name in proposals and runs >= move.least_runs else 0):
            trial = proposals[move.name](best)
            if trial is None or not keeps(move, trial, best):
                break
            best = trial
    return best


class Trial(NamedTuple, Generic[T]):
    candidate: T
    losses: Losses
    change: str
    """A description of what is new in the candidate."""


class Selection:
    """A judge of trials by `better`, which keeps a record of each."""

    def __init__(self) -> None:
        self.records: list[JSON] = []

    def note(self, trial: Trial[T], kept: bool = True) -> Trial[T]:
        """Remember a trial that needs no test."""
        self.records.append(trial.losses.record(trial.change, kept))
        return trial

    def keeps(self, move: Move, trial: Trial[T], best: Trial[T]) -> bool:
        kept = better(trial.losses, best.losses, move.margin)
        self.note(trial, kept)
        return kept
