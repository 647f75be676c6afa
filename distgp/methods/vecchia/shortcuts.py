"""Choose the cheapest prediction that the held-out score allows: fewer neighbours, and cells."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.index import MultilevelIndex
from distgp.kernels.search import make_queries
from distgp.methods.method import Hints
from distgp.methods.moves import SHORTCUTS
from distgp.methods.vecchia.cells import Cells
from distgp.methods.vecchia.model import VecchiaModel
from distgp.models.model import Model
from distgp.validation.selection import Losses, Move, better, follow
from distgp.validation.validate import Validator

_NOISY_TESTS = 200
_FEWER_NEIGHBORS = (96, 64, 40, 24)
_MORE_IN_CELLS = 1.08
"""The factor on a cell's neighbours, which makes up for its points lying off its centre."""
_MOST_CELLS = 300_000
"""The number of cells to try first.

Ten million points then spend about as long on the factors as on their own solves.
"""
_WIDEST = 0.5
"""The largest offset worth trying, as a share of the radius of a point's neighbours."""


def testable_runs(model: VecchiaModel, sample: Runs, validator: Validator) -> int:
    """The number of runs that can show a small loss.

    On a grid there are none, as held-out errors are too rough a guide.
    """
    design = validator.splitter.design
    rough = isinstance(model.index, MultilevelIndex) or design.held_out_levels
    return 0 if rough else min(len(sample.y), design.groups)


class Shortcuts:
    """A search for shortcuts, against the model in which each point has all its own neighbours."""

    def __init__(
        self,
        full: VecchiaModel,
        around: Callable[[VecchiaModel], Model],
        sample: Runs,
        tested: Runs,
        validator: Validator,
        hints: Hints,
    ) -> None:
        """Set up the search. ``around`` adds any trend, which has not seen the ``tested`` runs."""
        self.full = full
        self.around = around
        self.sample = sample
        self.tested = tested.take(slice(-hints.effort(SHORTCUTS.tested), None))
        self.validator = validator
        self.negligible = hints.negligible_rmse

    def _losses(self, model: VecchiaModel) -> list[Losses]:
        """The held-out losses and, if there is noise, the losses that the model's own sd implies.

        Noise hides a worse mean from held-out errors.
        """
        losses = [self.validator.losses(self.around(model), self.tested)]
        if model.parameters.nugget:
            some = self.tested.take(slice(_NOISY_TESTS))
            variance = self.validator.held_out(model, some).variance[:, 0]
            losses.append(Losses(np.sqrt(variance / math.pi), variance))
        return losses

    @cached_property
    def _baseline(self) -> list[Losses]:
        return self._losses(self.full)

    def _keeps(self, move: Move, trial: VecchiaModel, best: VecchiaModel) -> bool:
        losses = self._losses(trial)
        pairs = zip(losses, self._baseline, strict=True)
        kept = all(better(new, old, move.margin, self.negligible) for new, old in pairs)
        cells = trial.cells.count if trial.cells else 0
        losses[0].record(f"{trial.neighbors} neighbours in {cells:.0f} cells", kept)
        return kept

    def _in_cells(self, model: VecchiaModel, count: float) -> VecchiaModel | None:
        z = model.parameters.embed(self.sample.x[:20_000])
        searches = model.index.search(make_queries(z[:24]), model.neighbors)
        radius = math.sqrt(np.median(np.concatenate([near.distances[:, -1] for near in searches])))
        cells = Cells.of(z, count)
        return replace(model, cells=cells) if cells.typical_offset < _WIDEST * radius else None

    def _larger_cells(self, best: VecchiaModel) -> VecchiaModel | None:
        """Propose an eighth as many cells, while there is at least one for every two runs."""
        if best.cells is None or best.cells.count < best.index.size / 2:
            return None
        return self._in_cells(best, best.cells.count / 8)

    def cheapest(self, resize: bool) -> VecchiaModel:
        """The cheapest model that scores well enough.

        ``resize`` says whether the number of neighbours may change.
        """

        def fewer(best: VecchiaModel) -> VecchiaModel:
            return replace(best, neighbors=next(n for n in _FEWER_NEIGHBORS if n < best.neighbors))

        def cells(best: VecchiaModel) -> VecchiaModel | None:
            more = 4 * math.ceil(_MORE_IN_CELLS * best.neighbors / 4)
            return self._in_cells(replace(best, neighbors=more) if resize else best, _MOST_CELLS)

        proposals = {"cells": cells, "larger cells": self._larger_cells}
        proposals |= {"fewer neighbours": fewer} if resize else {}
        runs = testable_runs(self.full, self.sample, self.validator)
        return follow(SHORTCUTS.moves, self.full, proposals, self._keeps, runs)
