"""The options of scaled Vecchia, and the steps of its fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np

from distgp.blocks import duplicates
from distgp.blocks.column import Column, Runs
from distgp.blocks.partition import build_index, memory_index
from distgp.errors import DataError, OptionError, check_choice, check_count
from distgp.kernels.cholesky import JITTER
from distgp.methods.covariances import KERNELS, SMOOTHNESS, SMOOTHNESS_BOUNDS
from distgp.methods.geometry import Geometry
from distgp.methods.protocol import ConflictError, State
from distgp.methods.vecchia.likelihood import BlockwiseConditioning, Conditioning
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.parameters import Parameters
from distgp.methods.vecchia.scoring import RANGE_BOUNDS, fisher_scoring

_SAMPLE = 100_000
_HELD_OUT = 3_000


@dataclass(frozen=True, kw_only=True)
class Vecchia:
    """Scaled Vecchia (Katzfuss, Guinness and Lawrence, arXiv:2005.00386)."""

    kernel: str = "auto"
    geometry: str = "auto"
    trend: str = "auto"
    nugget: float | str = "auto"
    neighbors: int = 140
    fit_neighbors: int = 30
    fit_size: int | None = 5000
    smoothness: float | None = None

    name: ClassVar[str] = "Vecchia"

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, ("auto", *KERNELS))
        check_choice("geometry", self.geometry, ("auto", "scaled"))
        check_choice("trend", self.trend, ("auto", "zero", "constant", "linear"))
        # Numpy's numbers become plain ones, which JSON can hold.
        plain: dict[str, float] = {
            name: check_count(name, getattr(self, name), 1, 2000)
            for name in ("neighbors", "fit_neighbors")
        }
        if self.fit_size is not None:
            plain["fit_size"] = check_count("fit_size", self.fit_size, 10)
        if self.nugget not in ("auto", "estimate"):
            if not _within(self.nugget, 0, 1e4):
                raise OptionError(
                    "nugget must be 'auto', 'estimate', or the noise variance as a share of the "
                    f"process variance, such as 0 or 1e-4; not {self.nugget!r}."
                )
            plain["nugget"] = float(self.nugget)
        if self.smoothness is not None:
            if self.kernel != "matern" or not _within(self.smoothness, *SMOOTHNESS_BOUNDS):
                raise OptionError(
                    f"smoothness={self.smoothness!r} cannot be used: it needs kernel='matern', and "
                    f"a value from {SMOOTHNESS_BOUNDS[0]} to {SMOOTHNESS_BOUNDS[1]}."
                )
            plain["smoothness"] = float(self.smoothness)
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @property
    def centred(self) -> bool:
        return self.trend != "zero"

    def sample_size(self) -> int:
        return max(_SAMPLE, self.fit_size or 0)

    def estimate(self, sample: Runs) -> Parameters:
        return self._estimate(sample, duplicates.find_conflicts(sample))

    def _score(self, data: Conditioning, start: Parameters) -> Parameters:
        return fisher_scoring(
            data,
            start,
            fit_nugget=isinstance(self.nugget, str) and start.nugget > 0,
            fit_smoothness=self.kernel == "matern" and self.smoothness is None,
        )

    def _estimate(self, sample: Runs, conflicts: duplicates.Conflicts) -> Parameters:
        inputs = sample.x.shape[1]
        if conflicts.pairs and self.nugget == 0:
            raise ConflictError(conflicts)
        if self.trend == "linear" and len(sample.y) < inputs + 3:
            raise DataError(
                f"trend='linear' needs {inputs + 3} runs for {inputs} inputs, and there are "
                f"{len(sample.y)}. Use trend='constant', or add runs."
            )
        runs = sample.take(slice(self.fit_size or 5000))
        if conflicts.pairs:
            runs = Runs.join([runs, conflicts.first, conflicts.second])
            runs = runs.take(np.unique(runs.ids, return_index=True)[1])
        elif self.nugget != "estimate":
            runs = duplicates.distinct(runs)
        data = Conditioning(runs, self.fit_neighbors)
        start = Parameters(
            Geometry.scaled(np.full(inputs, 2.0)),
            self.smoothness or SMOOTHNESS.get(self.kernel, 3.5),
            1e-3 if isinstance(self.nugget, str) else self.nugget,
            "constant" if self.trend == "auto" else self.trend,
        )
        fitted = self._score(data, start)
        if self.nugget != "auto" or conflicts.pairs:
            return fitted
        plain = replace(fitted, nugget=0.0)
        if fitted.nugget < 2 * JITTER:
            return plain
        index, held = memory_index(sample, fitted), sample.take(slice(-1000, None))
        noisy, exact = (
            VecchiaModel(p, index, self.neighbors).calibrated(held).report["held_out_rmse"]
            for p in (fitted, plain)
        )
        return fitted if noisy < 0.98 * exact else self._score(data, plain)

    def finish(self, estimate: Parameters, column: Column) -> VecchiaModel:
        if self.fit_size is None and column.size > 5000:
            data = BlockwiseConditioning(column, self.fit_neighbors)
            estimate = self._score(data, estimate)
            data.shelf.clear()
        index, conflicts = build_index(column, estimate)
        if conflicts.pairs and estimate.nugget < 2 * JITTER and column.size > len(column.sample.y):
            # The sample missed the conflicts.
            estimate = self._estimate(column.sample, conflicts)
            index, _ = build_index(column, estimate)
        model = VecchiaModel(
            estimate, index, self.neighbors, report={"warnings": _warnings(estimate)}
        )
        return model.calibrated(column.sample.take(slice(-_HELD_OUT, None)), "Calibrating")

    def restore(self, state: State) -> VecchiaModel:
        return VecchiaModel.restore(state)


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high


def _warnings(fitted: Parameters) -> list[str]:
    found = []
    if not fitted.converged:
        found.append(
            f"The estimation did not converge in {fitted.iterations} iterations. If the output is "
            "noisy or rough, try nugget='estimate' or a rougher kernel, such as 'matern32'."
        )
    if fitted.geometry.relevance().max() > 0.99 / RANGE_BOUNDS[0]:
        found.append(
            "A range is at its lower bound, so runs say little about their neighbours. If the "
            "output is noisy, try nugget='estimate'."
        )
    return found
