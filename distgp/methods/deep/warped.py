"""A deep GP of many runs: chains on a subset give a warping, and all runs pass through it.

The output layer is then a Vecchia model, whose runs can lie in blocks on a cluster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.methods.deep.model import DeepModel
from distgp.methods.deep.options import DeepGPOptions
from distgp.methods.deep.warping import LatentGeometry, Warping, fit_warping
from distgp.methods.geometry import Geometry
from distgp.methods.protocol import Hints, ModelState
from distgp.methods.vecchia.method import Estimate, Vecchia, uncalibrated
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.refinement import FineIndex
from distgp.methods.vecchia.regimes import TESTS, mean_crps, recalibrated, studentised
from distgp.types import JSON, Floats
from distgp.validation.holdout import Splitter
from distgp.validation.validate import Validator


@dataclass(frozen=True, eq=False, kw_only=True)
class WarpedModel(VecchiaModel):
    chains: DeepModel

    @property
    def sampled_from(self) -> int:
        """The size of the sample from which the chains' runs were taken."""
        return int(self.chains.report["sampled_from"])

    def local_relevance(self, x: Floats) -> Floats:
        geometry = self.parameters.geometry
        if isinstance(geometry, LatentGeometry):
            return geometry.local_relevance(x)
        return np.tile(self.relevance(), (len(x), 1))

    def describe(self) -> JSON:
        used = isinstance(self.parameters.geometry, LatentGeometry)
        chains = f"{self.chains.describe()['summary']} on {len(self.chains.runs.y):,} runs"
        output = f"all runs {'through its warping' if used else 'unwarped, which scored better'}"
        report = super().describe()
        return report | {"summary": f"{chains}; {output}: {report['summary']}", "warped": used}

    def state(self) -> ModelState:
        return super().state()._replace(members=[self.chains.state()])


def restore_warped(options: DeepGPOptions, state: ModelState) -> WarpedModel:
    output = VecchiaModel.restore(state)
    p = output.parameters
    if "warping_centres" in state.arrays:
        p = replace(p, geometry=_latent(p.geometry, Warping.restore(state.arrays)))
    return _joined(replace(output, parameters=p), DeepModel.restore(options, state.members[0]))


def _joined(output: VecchiaModel, chains: DeepModel) -> WarpedModel:
    return WarpedModel(**{name: getattr(output, name) for name in _FIELDS}, chains=chains)


_FIELDS = tuple(VecchiaModel.__dataclass_fields__)


def _latent(geometry: Geometry, warping: Warping) -> LatentGeometry:
    return LatentGeometry(geometry.matrix, geometry.shapes, warping=warping)


@dataclass(frozen=True, eq=False, kw_only=True)
class _WidenedSplitter(Splitter):
    """For runs whose inputs are followed by the nodes of a warping."""

    warping: Warping

    @property
    def reference(self) -> Floats | None:
        points = super().reference
        return None if points is None else self.warping.widened(points)


def _widened(read: Callable[[], Runs], warping: Warping) -> Runs:
    runs = read()
    return runs._replace(x=warping.widened(runs.x))


class _WarpedVecchia(Vecchia):
    def _for_regimes(self, model: VecchiaModel, sample: Runs, validator: Validator) -> VecchiaModel:
        """`warped_model` does that, on runs that the chains have not seen."""
        return model

    def _refined(
        self, estimate: Estimate, column: Column, validator: Validator
    ) -> tuple[Estimate, FineIndex]:
        """Refinement fits a plain geometry, so it gets the nodes as further inputs."""
        p = estimate.parameters
        if not isinstance(p.geometry, LatentGeometry):
            return super()._refined(estimate, column, validator)
        warping = p.geometry.warping
        sample = column.sample._replace(x=warping.widened(column.sample.x))
        parts = [partial(_widened, read, warping) for read in column.parts]
        plain = replace(p, geometry=Geometry(p.geometry.matrix, p.geometry.shapes))
        estimate, index = super()._refined(
            estimate._replace(parameters=plain),
            replace(column, sample=sample, parts=parts),
            validator,
        )
        p = estimate.parameters
        return estimate._replace(
            parameters=replace(p, geometry=_latent(p.geometry, warping))
        ), index


def _through(warping: Warping, method: Vecchia, sample: Runs, validator: Validator) -> Estimate:
    fields: dict[str, Any] = {
        n: getattr(validator.splitter, n) for n in Splitter.__dataclass_fields__
    }
    widened = validator._replace(splitter=_WidenedSplitter(**fields, warping=warping))
    estimate = method.estimate(sample._replace(x=warping.widened(sample.x)), widened, Hints())
    p = estimate.parameters
    return estimate._replace(parameters=replace(p, geometry=_latent(p.geometry, warping)))


def warped_model(chains: DeepModel, column: Column, validator: Validator) -> WarpedModel:
    """The warping is kept only if it predicts held-out runs better than no warping does."""
    method = _WarpedVecchia(trend="constant", nugget=chains.options.nugget)
    sample = column.sample
    size = len(sample.y)
    warping = fit_warping(chains.runs.x, chains.mean_latent(), chains.geometry)
    estimates = {
        "no warping": method.estimate(sample, validator, Hints()),
        "latent warping": _through(warping, method, sample, validator),
    }
    unseen = max(size - len(chains.runs.y), size // 4)
    tests = validator.splitter.validation_runs(sample, min(TESTS, unseen))
    records: list[JSON] = []
    for name, estimate in estimates.items():
        model = uncalibrated(estimate.parameters, sample, validator, method.neighbors)
        _, errors, sd, _, report = studentised(model, tests, size, validator)
        records.append(
            {"change": name, "crps": mean_crps(errors, sd), "rmse": report["held_out_rmse"]}
        )
    best = min(records, key=lambda record: record["crps"])
    output = method.finish(estimates[best["change"]], column, validator)
    output = recalibrated(output, tests, size, validator)
    report = output.report | {"candidates": [r | {"kept": r is best} for r in records]}
    return _joined(replace(output, report=report), chains)
