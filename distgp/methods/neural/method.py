"""The method `NeuralGP`, and the steps of its fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distgp.blocks.journal import Journal
from distgp.errors import DataError, OptionError
from distgp.methods.columnwise import best_rank
from distgp.methods.method import Method, Target
from distgp.methods.neural.error_bars import calibrated, measure_spread, residual_network
from distgp.methods.neural.last_layer import posteriors
from distgp.methods.neural.model import NeuralModel, Spread
from distgp.methods.neural.runs import RESERVED_SHARE, choose_reserve, shuffle
from distgp.methods.neural.search import Candidate, Search
from distgp.methods.neural.training import Loss
from distgp.methods.options import set_fields, within
from distgp.models.calibrated import Calibrated
from distgp.models.concatenated import concatenated
from distgp.models.model import Model
from distgp.types import Floats

_LEAST_RUNS = 40
_MOST_COLUMNS = 256
_NEGLIGIBLE_ERROR = 1e-8
"""A share of an output's variance that is below the squared error of any network."""


@dataclass(frozen=True, kw_only=True)
class NeuralGP(Method):
    """A Gaussian process whose kernel neural networks learn, for thousands of runs or more.

    It is by far the most accurate method where many inputs interact, and the fastest to evaluate.
    One network serves all the components of a field. A few networks are averaged, and a Gaussian
    process on the last layer of each gives the shape of the variance. Some runs are reserved: they
    choose the size, the weight decay and the length of the training, and calibrate the error bars.
    Pass it to `fit` as ``method``. The default considers it too.

    Parameters
    ----------
    effort : float, default 1.0
        The most steps of training, as a multiple of the usual number. The time of the fit grows in
        proportion, and the error falls for as long as the runs allow.

    Raises
    ------
    OptionError
        If ``effort`` is not from 0.01 to 1,000.
    DataError
        `fit` raises it for fewer than 40 runs, or for an input with three to seven levels.

    Examples
    --------
    >>> import distgp
    >>> from distgp.testing import higdon
    >>> emu = distgp.fit(higdon.runs(300), inputs="x", method=distgp.NeuralGP())
    >>> emu.predict({"x": [0.8, 0.9]}).y.values.round(1)
    array([0.6, 0.8])
    """

    effort: float = 1.0

    name: ClassVar[str] = "NeuralGP"

    def __post_init__(self) -> None:
        if not within(self.effort, 0.01, 1000):
            raise OptionError(f"effort must be a number from 0.01 to 1,000, not {self.effort!r}.")
        set_fields(self, effort=float(self.effort))

    def fit_outputs(self, targets: Sequence[Target], journal: Journal) -> list[Model]:
        return [self._fit_output(target, journal) for target in targets]

    def _fit_output(self, target: Target, journal: Journal) -> Model:
        if not target.has_columns:
            return concatenated([])
        fit = NetworkFit(target, journal)
        candidate = fit.train(self.effort)
        assert candidate
        return fit.finish(candidate)


def _column_count(target: Target) -> int:
    needed = np.count_nonzero(target.truncation[:-1] > _NEGLIGIBLE_ERROR * target.truncation[0])
    return target.rank or int(np.clip(needed, 1, _MOST_COLUMNS))


class NetworkFit:
    """One output's runs, reserved and shuffled, and the search that trains networks on them."""

    def __init__(self, target: Target, journal: Journal) -> None:
        self.target = target
        count = _column_count(target)
        self.problem = target.together(count)
        name, column, validator, hints, _ = self.problem
        design = validator.splitter.design
        if column.size < _LEAST_RUNS:
            raise DataError(
                f"NeuralGP needs at least {_LEAST_RUNS} runs, and {name} has {column.size}. Use "
                "ExactGP, or leave the method to distgp."
            )
        if any(len(design.levels[j]) < RESERVED_SHARE for j in design.held_out_levels):
            raise DataError(
                f"An input has fewer than {RESERVED_SHARE} levels, so NeuralGP cannot spare one to "
                "test what it does between them. Declare the input categorical, or leave the "
                "method to distgp."
            )
        # New runs may join a group or a level that has trained the earlier networks.
        alone = not (design.grouped or design.held_out_levels)
        self.earlier = _earlier(hints.previous, count, column.size) if alone else None
        candidates = np.append(target.checked, column.sample.ids[::-1])
        self.scales: Floats = np.sqrt(target.energy[:count] / target.energy[:count].sum())
        if self.earlier:
            self.scales = self.earlier.scales
            candidates = np.append(
                self.earlier.tested, candidates[candidates > self.earlier.last_run]
            )
        candidates = candidates[np.sort(np.unique(candidates, return_index=True)[1])]
        reserve = choose_reserve(candidates, column.size, validator.splitter)
        self.data, self.tested = shuffle(column, reserve, self.scales)
        if len(self.tested.y) < 2 or self.data.size < 2:
            self.close()
            raise DataError(
                f"Too few groups or levels have {name} for NeuralGP to reserve some. Use Vecchia."
            )
        self.sample = self.data.sample(20_000)
        loss = Loss.of(column.units, self.scales, self.sample[1][:, ::10])
        self.search = Search(self.data, self.tested, self.scales, loss, target.seed, journal)

    def train(
        self, effort: float, promising: Callable[[Floats, Floats], bool] | None = None
    ) -> Candidate | None:
        """Train the networks. It gives up if a round is not ``promising``: see `Search.run`."""
        if not self.earlier:
            return self.search.run(effort, promising)
        networks = [member.network.astype(np.float32) for member in self.earlier.members]
        return self.search.resume(Candidate(networks, self.earlier.recipe), effort)

    def close(self) -> None:
        """Remove the shuffled runs."""
        self.data.storage.clear()

    def finish(self, candidate: Candidate) -> Calibrated:
        networks, recipe = candidate
        members = posteriors(networks, self.data)
        self.close()
        x, y = self.sample
        conditioned = Candidate([member.network for member in members], recipe)
        unexplained = np.mean(self.search.errors(conditioned) ** 2, axis=0) / self.scales**2
        rank = self.target.rank or best_rank(self.target.truncation, unexplained)
        squares = np.square(conditioned.outputs(x) - y)[:rank].sum(axis=0)
        model = NeuralModel(
            tuple(member.take(slice(rank)) for member in members),
            recipe,
            self.scales[:rank],
            residual_network(x, np.sqrt(squares), self.target.seed),
            Spread(np.ones(rank), np.ones(3)),
            np.empty((len(x), rank)),
            self.data.box,
            self.tested.ids,
            self.data.last_run,
            range(rank),
        )
        tested = self.tested._replace(y=self.tested.y[:, :rank])
        spread = measure_spread(model, tested, squares.mean() if recipe.independent else None)
        slopes = np.sqrt(np.mean(model.gradient(self.problem.column.sample.x[:256]) ** 2, axis=0))
        model = replace(model, spread=spread, slopes=slopes)
        done = calibrated(model, tested, self.problem.validator, self.problem.column.units)
        first, *others = done.reports
        reports = first | {"candidates": self.search.records}, *others
        log_noise = {0: self.problem.log_noise} if self.problem.log_noise else {}
        return replace(done, reports=reports, log_noise=log_noise)


def _earlier(previous: Model | None, columns: int, runs: int) -> NeuralModel | None:
    """The networks to start from, unless the runs have about doubled, and call for larger ones."""
    model = previous.find(NeuralModel) if previous else None
    return model if model and model.width == columns and runs < 2 * model.recipe.runs else None
