"""The steps of a deep Gaussian process's fit: a stationary start, then the chains."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from distgp.blocks import duplicates, settings
from distgp.blocks.column import Column, Runs
from distgp.blocks.replicates import evenly_replicated
from distgp.errors import OptionError
from distgp.kernels.gibbs import LEAST_NUGGET
from distgp.methods.columnwise import ColumnwiseMethod
from distgp.methods.covariances import SMOOTHNESS
from distgp.methods.deep.chains import Draws
from distgp.methods.deep.model import DeepModel, in_maximin_order
from distgp.methods.deep.options import DeepGPOptions
from distgp.methods.deep.warped import Warped, warped_model
from distgp.methods.geometry import Geometry
from distgp.methods.method import ConflictError, Hints, Problem
from distgp.methods.moves import SAMPLE
from distgp.methods.vecchia.method import Vecchia
from distgp.models.calibrated import Calibrated
from distgp.models.model import Model
from distgp.types import Floats
from distgp.validation.validate import Validator

Start = DeepModel | tuple[Floats, float]
"""The start of a fit: earlier chains, or else a stationary fit's relevance and nugget."""


@dataclass(frozen=True, kw_only=True)
class DeepGP(DeepGPOptions, ColumnwiseMethod[Start]):
    """A deep Gaussian process, for outputs with regimes or sharp changes.

    Latent layers, which are Gaussian processes themselves, warp the inputs before the last layer
    models the output (Sauer, Gramacy and Higdon). They are sampled by Markov chains. Every layer is
    exact for up to 256 runs, and uses Vecchia's approximation beyond that. Past ``fit_size`` runs,
    the latent layers are sampled on a subset, and all runs pass through their mean into a `Vecchia`
    model, which works out of core. Pass it to `fit` as ``method``.

    Parameters
    ----------
    layers : int, default 2
        1, 2 or 3, counting the output's layer. Each latent layer has a node for each input.
    kernel : str, default "matern52"
        The covariance function: ``"matern12"``, ``"matern32"``, ``"matern52"``, ``"matern72"``,
        ``"matern92"`` or ``"squared_exponential"``.
    nugget : float or str, default "auto"
        The variance of the noise, as a share of the variance of the Gaussian process. With
        ``"auto"`` or ``"estimate"``, the chains sample it.
    separable : bool, default False
        For ``layers=1``, whether each input has its own lengthscale.
    draws : int, default 50
        The number of draws that each chain keeps. The cost of a prediction grows with ``draws *
        chains``.
    burn : int, optional
        The number of sweeps that each chain discards first. A sweep updates every unknown once. The
        default falls from 5,000 for up to 100 runs to 200 for 2,500 or more.
    thin : int, optional
        The number of sweeps for each draw. By default, the draws span as many sweeps as the default
        ``burn``.
    chains : int, default 2
        The number of independent chains. Each is a Dask task.
    neighbors : int, default 25
        The number of neighbours in Vecchia's approximation. The prediction of the output's layer
        uses twice as many.
    mean_map : bool, default True
        Whether a point passes through each latent layer by its mean. If not, its latent values are
        sampled, which widens the error bars between the runs.
    fit_size : int or None, default 2000
        The number of runs on which the latent layers are sampled, or None for all.

    Raises
    ------
    OptionError
        If an option is not valid, or contradicts another.

    Examples
    --------
    These chains are short, to keep the example quick. The defaults suit real work.

    >>> import distgp
    >>> from distgp.testing import higdon
    >>> method = distgp.DeepGP(draws=3, burn=200, thin=5)
    >>> emu = distgp.fit(higdon.runs(40), inputs="x", method=method)
    >>> emu.predict({"x": [0.8, 0.9]}).y.values.round(1)
    array([0.6, 0.8])
    """

    name: ClassVar[str] = "DeepGP"

    @property
    def finish_starts_tasks(self) -> bool:
        return True

    def sample_size(self) -> int:
        return max(SAMPLE, 2 * (self.fit_size or 0))

    def pools(self, counts: Floats) -> bool:
        return isinstance(self.nugget, str) and evenly_replicated(counts)

    def _takes_subset(self, count: int) -> bool:
        return self.layers > 1 and self.fit_size is not None and count > self.fit_size

    def estimate(self, sample: Runs, validator: Validator, hints: Hints) -> Start:
        earlier = next(iter(chains_of(hints.previous)), None) if hints.previous else None
        if self._takes_subset(len(sample.y)):
            # The earlier warping stands until the runs have grown by half.
            if earlier and len(sample.y) < 1.5 * earlier.sampled_from:
                return earlier
        elif earlier and not earlier.sampled_from and not validator.replicates:
            return earlier
        method = Vecchia(
            kernel=self.kernel,
            geometry="scaled",
            trend="constant",
            nugget="estimate",
            fit_size=2000,
        )
        stationary = method.estimate(
            sample.take(slice(20_000)), validator._replace(replicates=None), Hints()
        ).parameters
        return stationary.geometry.relevance(), stationary.nugget

    def _start(self, relevance: Floats, nugget: float, runs: Runs, seed: list[int]) -> DeepModel:
        count, nodes = runs.x.shape
        # Few runs cannot be trusted to say that an input is weak.
        scales = np.maximum(relevance / relevance.max(), np.clip(10 * nodes / count, 0.05, 1.0))
        geometry = Geometry.scaled(scales if self.layers > 1 or self.separable else np.ones(nodes))
        runs = in_maximin_order(runs, geometry)
        latent = np.tile(geometry.embed(runs.x), (self.chains, 1, self.layers - 1, 1, 1))
        logs = np.zeros((self.chains, 1, self.layers, nodes + 1))
        logs[..., :-1, :-1] = np.log(0.5 / np.clip(2 * SMOOTHNESS[self.kernel], 1, 9))
        logs[..., -1, :-1] = np.log(np.clip(relevance.max() ** -2.0, 2e-4, 2.0))
        nugget = (
            min(max(nugget, 1e-6), 1e-2 if count < 100 else 1.0)
            if isinstance(self.nugget, str)
            else self.nugget
        )
        logs[..., -1, -1] = np.log(max(nugget, LEAST_NUGGET))
        tuning = np.full((self.chains, 2, self.layers, nodes + 1), 3 / np.sqrt(count))
        return DeepModel(
            self, geometry, runs, Draws(latent, logs, np.zeros((self.chains, 1, 2))), tuning, seed
        )

    def _chains(
        self, estimate: Start, runs: Runs, column: Column, validator: Validator
    ) -> DeepModel:
        usual = int(np.clip(500_000 // len(runs.y), 200, 5000))
        burn = usual if self.burn is None else self.burn
        if isinstance(estimate, DeepModel):
            fresh = runs.take(~np.isin(runs.ids, estimate.runs.ids))
            model = estimate.last().with_runs(fresh)
            known = runs.y[np.searchsorted(runs.ids, model.runs.ids)]
            model = replace(model, runs=model.runs._replace(y=known))
            burn = burn // 4
        else:
            model = self._start(*estimate, runs, column.sample.ids[:8].tolist())
        thin = self.thin or max(usual // self.draws, 1)
        model = replace(model, thin=thin, reference=validator.splitter.reference)
        return model.advanced(self.draws, burn, 1)

    def _require_memory(self, count: int, inputs: int) -> None:
        each = self.chains * (self.draws * (self.layers - 1) * inputs * 3 + 6 * self.neighbors)
        settings.require_memory(
            8.0 * count * each,
            f"A deep GP of {count:,} runs, with all its draws,",
            "Lower draws, chains or fit_size, or use Vecchia.",
        )

    def _on_subset(self, estimate: Start, problem: Problem) -> Calibrated:
        _, column, validator, *_ = problem
        if not self.mean_map:
            raise OptionError(
                f"With over {self.fit_size:,} runs, they pass the latent layers by their mean, so "
                "mean_map=False cannot apply. Leave it out, or raise fit_size."
            )
        if isinstance(estimate, DeepModel):
            return warped_model(estimate, problem)
        runs = column.sample.take(slice(self.fit_size))
        self._require_memory(*runs.x.shape)
        runs = duplicates.distinct(runs) if self.nugget == 0 else runs
        chains = self._chains(estimate, runs, column, validator)
        return warped_model(replace(chains, sampled_from=len(column.sample.y)), problem)

    def finish(self, estimate: Start, problem: Problem) -> Calibrated:
        _, column, validator, *_ = problem
        if self._takes_subset(column.size):
            return self._on_subset(estimate, problem)
        self._require_memory(column.size, column.sample.x.shape[1])
        runs = column.load()
        if self.nugget == 0 and (conflicts := duplicates.find_conflicts(runs)).pairs:
            raise ConflictError(conflicts)
        return self._chains(estimate, runs, column, validator).calibrated(validator)


def chains_of(model: Model) -> list[DeepModel]:
    """The sampled deep GP behind each column of a model, if it has any."""
    parts = (part.chains if isinstance(part, Warped) else part for part in model.walk())
    return [part for part in parts if isinstance(part, DeepModel)]


def _longer(draws: int, discard: int, validator: Validator, model: Model) -> Model:
    if isinstance(model, Warped):
        return replace(model, chains=model.chains.advanced(draws, 0, discard))
    if not (isinstance(model, Calibrated) and isinstance(model.model, DeepModel)):
        return model
    known_noise = model.validations[0].variance.known_noise
    longer = model.model.advanced(draws, 0, discard).calibrated(validator, known_noise)
    return replace(longer, log_noise=model.log_noise, supports=model.supports)


def with_longer_chains(model: Model, draws: int, discard: int, validator: Validator) -> Model:
    """Continue the chains of every deep GP in a model.

    Where the chains have a subset of the runs, the model must then be fitted again from the result.
    """
    return model.rebuilt(partial(_longer, draws, discard, validator))
