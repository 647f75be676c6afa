"""Choose a network's size, its weight decay and its steps, and train the members of the average.

`distgp.methods.moves` gives the order of the moves. This module says how each is made.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.journal import Journal
from distgp.methods.moves import (
    CALIBRATING,
    FIRST_STEPS,
    GAINING,
    NETWORK,
    OVERFITTED,
    network_steps,
)
from distgp.methods.neural.runs import Shuffled, network_inputs
from distgp.methods.neural.training import Loss, Training, train
from distgp.networks.perceptron import Network
from distgp.types import Floats
from distgp.validation.selection import Losses, Move, Selection, Trial, better, follow

_HIDDEN_LAYERS = 4
_GROWTH = 3
"""Each round of training is so many times as long as the one before."""
_FIRST_DECAY = 2.0
_INDEPENDENT = 4
_BRANCHES = 2
"""The members: from their own starts if the runs limit the accuracy, else from the last round."""


class Recipe(NamedTuple):
    """How a network was made, which is enough to make another like it."""

    width: int
    rank: int
    """The least width of the last hidden layer, which bounds the rank of the outputs."""
    steps: int = 0
    """The steps of all its rounds."""
    decay: float = _FIRST_DECAY
    runs: int = 0
    """The number of runs for which its size was chosen."""
    independent: bool = False
    """Whether the members began from different weights."""

    def untrained(self, data: Shuffled, seed: tuple[int, ...]) -> Training:
        widths = [self.width] * (_HIDDEN_LAYERS - 1) + [max(self.width, self.rank)]
        start = Network.random(data.inputs, widths, data.outputs, seed)
        return Training(start, self.steps, self.decay, seed)


class Candidate(NamedTuple):
    networks: Sequence[Network]
    recipe: Recipe

    def outputs(self, x: Floats) -> Floats:
        """The mean (output, run) of the networks, at inputs (input, run)."""
        return np.asarray(np.mean([network(x) for network in self.networks], axis=0))


def shared_steps(steps: int) -> int:
    """The steps that members take as one, unless they are independent."""
    return 3 * steps // 4


def _width(runs: int) -> int:
    return 8 * round(float(np.clip(4 * (runs / 2000) ** 0.25, 3, 16)))


class Search(Selection):
    """Trains in rounds of growing length, each from the weights of the one before."""

    def __init__(
        self, data: Shuffled, tested: Runs, scales: Floats, loss: Loss, seed: int, journal: Journal
    ) -> None:
        """The targets are the columns times ``scales``."""
        super().__init__()
        self.data = data
        self.loss = loss
        self.seed = seed
        self.journal = journal
        self.scales = scales
        self.tested = network_inputs(tested.x), (tested.y * scales).T
        self.spent = 0
        """The steps of all the trainings so far."""
        self._round = FIRST_STEPS
        self._stalled = False
        self._gaining = True
        self._hopeless = False

    def _trial(
        self, trainings: list[Training], recipe: Recipe, change: str, shared: int = 0
    ) -> Trial[Candidate]:
        stage = "Training networks" if len(trainings) > 1 else "Trying a network"
        networks = train(trainings, self.data, self.loss, self.journal, stage, shared)
        self.spent += shared + sum(training.steps - shared for training in trainings)
        return self._judged(Candidate(networks, recipe), change)

    def _judged(self, candidate: Candidate, change: str) -> Trial[Candidate]:
        x, y = self.tested
        squares = self.loss.squares(candidate.outputs(x), y)
        losses = Losses.of_errors(np.sqrt(np.nan_to_num(squares, nan=1e6).clip(0, 1e6)))
        return Trial(candidate, losses, change)

    def errors(self, candidate: Candidate) -> Floats:
        """The errors (run, output) of the targets, on the reserved runs."""
        x, y = self.tested
        return np.asarray(y - candidate.outputs(x)).T

    def _seed(self, member: int = 0) -> tuple[int, ...]:
        return self.seed, self.spent, member

    def _overfit(self, best: Trial[Candidate]) -> float:
        """The mean error on the reserved runs over that on runs which trained the network."""
        x, y = self.data.sample(CALIBRATING)
        own = np.sqrt(self.loss.squares(best.candidate.networks[0](x), y).clip(0))
        return float(np.sqrt(best.losses.squares).mean() / (own.mean() or 1e-30))

    def _decayed(self, best: Trial[Candidate]) -> Recipe:
        """The recipe with a decay that grows with `_overfit`."""
        decay = np.clip(10 * (self._overfit(best) - 1), 0.1, 6.0)
        return best.candidate.recipe._replace(decay=round(float(decay), 1))

    def _from_scratch(self, recipe: Recipe) -> Trial[Candidate]:
        change = f"network of width {recipe.width}, {recipe.steps:,} steps"
        return self._trial([recipe.untrained(self.data, self._seed())], recipe, change)

    def _first(self) -> Trial[Candidate]:
        runs = self.data.size
        remaining = np.cumsum(self.scales[::-1] ** 2)[::-1]
        rank = int(np.sum(remaining > 2e-4 * remaining[0]))
        return self.note(self._from_scratch(Recipe(_width(runs), rank, FIRST_STEPS, runs=runs)))

    def _longer(self, best: Trial[Candidate]) -> Trial[Candidate]:
        (network,) = best.candidate.networks
        self._round *= _GROWTH
        recipe = self._decayed(best)
        recipe = recipe._replace(steps=recipe.steps + self._round)
        training = Training(network, self._round, recipe.decay, self._seed())
        return self._trial([training], recipe, f"{recipe.steps:,} steps, decay {recipe.decay:g}")

    def _wider(self, best: Trial[Candidate]) -> Trial[Candidate]:
        """A wider network after the same two rounds."""
        recipe = best.candidate.recipe
        recipe = recipe._replace(width=8 * round(recipe.width * 1.5 / 8))
        (network,), _ = self._from_scratch(recipe._replace(steps=FIRST_STEPS)).candidate
        training = Training(network, self._round, recipe.decay, self._seed())
        return self._trial([training], recipe, f"width {recipe.width}")

    def _budget(self, recipe: Recipe, effort: float) -> int:
        """The steps that are left. A step of a wider network counts for more."""
        steps = (
            effort * network_steps(self.data.size) * (_width(self.data.size) / recipe.width) ** 1.5
        )
        return int(steps) - self.spent

    def _members(
        self, starts: Sequence[Network], recipe: Recipe, steps: int, shared: int = 0
    ) -> Trial[Candidate]:
        trainings = [
            Training(start, steps, recipe.decay, self._seed(i)) for i, start in enumerate(starts)
        ]
        recipe = recipe._replace(steps=recipe.steps + steps)
        change = f"{len(starts)} networks, {recipe.steps:,} steps"
        return self._trial(trainings, recipe, change, shared)

    def run(
        self, effort: float, promising: Callable[[Floats, Floats], bool] | None = None
    ) -> Candidate | None:
        """The networks to average, or None once a round is not ``promising``.

        That is judged from the squares of the `errors` before and after the round.
        """

        def longer(best: Trial[Candidate]) -> Trial[Candidate] | None:
            if self._hopeless or self._stalled:
                return None
            left = self._budget(best.candidate.recipe, effort)
            # What is left after this round must make a longer one, or members that are as long.
            members = _INDEPENDENT if self._overfit(best) > OVERFITTED else _GROWTH
            needed = (1 + members) * _GROWTH * self._round
            if self._round > FIRST_STEPS and needed > left:
                return None
            trial = self._longer(best)
            squares = (self.errors(own.candidate) ** 2 for own in (best, trial))
            self._hopeless = bool(promising and not promising(*squares))
            return trial

        def wider(best: Trial[Candidate]) -> Trial[Candidate] | None:
            return None if self._hopeless or self._stalled else self._wider(best)

        def keeps(move: Move, trial: Trial[Candidate], best: Trial[Candidate]) -> bool:
            kept = self.keeps(move, trial, best)
            if move.name == "longer":
                self._stalled = not kept
                self._gaining = better(trial.losses, best.losses, GAINING)
            return kept

        proposals = {"longer": longer, "wider": wider}
        best = follow(NETWORK.moves, self._first(), proposals, keeps, self.data.size)
        if self._hopeless:
            return None
        (network,) = best.candidate.networks
        recipe = self._decayed(best)
        left = max(self._budget(recipe, effort), 4 * FIRST_STEPS)
        steps = min(left // _INDEPENDENT, _GROWTH * recipe.steps)
        steps = recipe.steps if self._stalled else steps
        if steps >= recipe.steps and (not self._gaining or self._overfit(best) > OVERFITTED):
            starts = [recipe.untrained(self.data, self._seed(i)).start for i in range(_INDEPENDENT)]
            afresh = recipe._replace(
                steps=0, decay=max(recipe.decay, _FIRST_DECAY), independent=True
            )
            members = self._members(starts, afresh, steps)
        else:
            # The steps limit the accuracy, so the members part only for the last quarter of them.
            steps = 4 * left // (3 + _BRANCHES)
            members = self._members([network] * _BRANCHES, recipe, steps, shared_steps(steps))
        return self._unless_worse(members, best)

    def _unless_worse(self, members: Trial[Candidate], best: Trial[Candidate]) -> Candidate:
        kept = not better(best.losses, members.losses, 0.0)
        self.note(members, kept)
        return (members if kept else best).candidate

    def resume(self, earlier: Candidate, effort: float) -> Candidate:
        """Train the members of an earlier fit further, in at most half the steps of a new fit."""
        networks, recipe = earlier
        before = self.note(self._judged(earlier, "earlier networks"))
        steps = min(self._budget(recipe, effort) // (2 * len(networks)), recipe.steps)
        after = self._members(networks, recipe, max(steps, 4 * FIRST_STEPS))
        return self._unless_worse(after, before)
