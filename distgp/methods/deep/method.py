"""The steps of a deep Gaussian process's fit: a stationary start, then the chains."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distgp.blocks import duplicates, settings
from distgp.blocks.column import Column, Runs
from distgp.blocks.replicates import evenly_replicated
from distgp.kernels.gibbs import LEAST_NUGGET
from distgp.methods.covariances import SMOOTHNESS
from distgp.methods.deep.chains import Draws
from distgp.methods.deep.model import DeepModel, in_maximin_order
from distgp.methods.deep.options import DeepGPOptions
from distgp.methods.geometry import Geometry
from distgp.methods.protocol import ConflictError, Hints, ModelState
from distgp.methods.vecchia.method import Vecchia
from distgp.types import Floats
from distgp.validation.validate import Validator


@dataclass(frozen=True, kw_only=True)
class DeepGP(DeepGPOptions):
    """A deep Gaussian process (Sauer, Gramacy and Higdon), for regimes and sharp changes.

    It is exact for up to 256 runs, and uses Vecchia's approximation in every layer beyond that.

    Parameters
    ----------
    layers
        1, 2 or 3. Each latent layer has a node for each input.
    kernel
        ``"matern12"`` to ``"matern92"``, or ``"squared_exponential"``.
    nugget
        The noise variance as a share of the process variance. ``"auto"`` and ``"estimate"`` sample
        it.
    separable
        For one layer: whether each input has its own lengthscale.
    draws
        Kept by each chain. A prediction's cost grows with the draws of all chains.
    burn
        Sweeps that are discarded first. By default from 5,000 for few runs to 200 for many.
    thin
        Sweeps for each draw. By default the draws span as many sweeps as the default ``burn``.
    chains
        Each is a Dask task.
    neighbors
        For Vecchia's approximation. The output's prediction uses twice as many.
    """

    name: ClassVar[str] = "DeepGP"
    centred: ClassVar[bool] = True
    starts_tasks: ClassVar[bool] = True

    def sample_size(self) -> int:
        return 20_000

    def pools(self, counts: Floats) -> bool:
        return isinstance(self.nugget, str) and evenly_replicated(counts)

    def estimate(
        self, sample: Runs, validator: Validator, hints: Hints
    ) -> DeepModel | tuple[Floats, float]:
        """An earlier model, or else a stationary fit's relevance and nugget to start from."""
        if isinstance(hints.previous, DeepModel) and not validator.replicates:
            return hints.previous
        method = Vecchia(
            kernel=self.kernel,
            geometry="scaled",
            trend="constant",
            nugget="estimate",
            fit_size=2000,
        )
        stationary = method.estimate(
            sample, validator._replace(replicates=None), Hints()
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

    def finish(
        self, estimate: DeepModel | tuple[Floats, float], column: Column, validator: Validator
    ) -> DeepModel:
        each = self.chains * (
            self.draws * (self.layers - 1) * column.sample.x.shape[1] * 3 + 6 * self.neighbors
        )
        settings.require_memory(
            8.0 * column.size * each,
            f"A deep GP of {column.size:,} runs, with all its draws,",
            "Lower draws or chains, or use Vecchia, which works out of core.",
        )
        runs = column.load()
        if self.nugget == 0 and (conflicts := duplicates.find_conflicts(runs)).pairs:
            raise ConflictError(conflicts)
        usual = int(np.clip(500_000 // column.size, 200, 5000))
        burn = usual if self.burn is None else self.burn
        if isinstance(estimate, DeepModel):
            fresh = runs.take(~np.isin(runs.ids, estimate.runs.ids))
            model = estimate.last().extended(fresh, None)
            known = runs.y[np.searchsorted(runs.ids, model.runs.ids)]
            model = replace(model, runs=model.runs._replace(y=known))
            burn = burn // 4
        else:
            model = self._start(*estimate, runs, column.sample.ids[:8].tolist())
        thin = self.thin or max(usual // self.draws, 1)
        model = replace(model, thin=thin, reference=validator.splitter.reference)
        return model.sampled(self.draws, burn, 1, validator)

    def restore(self, state: ModelState) -> DeepModel:
        return DeepModel.restore(self, state)
