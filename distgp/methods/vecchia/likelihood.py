"""Vecchia's likelihood as a sum over patches, with the trend's coefficients profiled out."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.ordering import Patch, StoredPatch, blockwise_patches, exact_patches
from distgp.blocks.storage import MemoryArrayStore
from distgp.blocks.tasks import current_client, on_workers, run
from distgp.kernels.covariance import Covariance
from distgp.kernels.likelihood import Terms, likelihood_terms
from distgp.methods.geometry import Geometry
from distgp.methods.vecchia.parameters import Parameters
from distgp.types import Floats

SPREAD_RUNS = 10_000
"""The number of runs below which summing the likelihood beats sending it to a cluster."""

_Sums = TypeVar("_Sums", bound=tuple[Any, ...])


def _on_patch(patch: Patch | StoredPatch, function: Callable[..., _Sums], *common: Any) -> _Sums:
    return function(patch.load(), *common)


class ConditioningSets:
    """Runs in memory, each with its nearest predecessors in the maximin order of a geometry."""

    def __init__(self, runs: Runs, neighbors: int, reference: Floats | None = None) -> None:
        """Hold runs that are yet to be ordered.

        With ``reference`` points, the sets span the inputs, as in a `MultilevelIndex`.
        """
        self.reference = reference
        self.runs = runs
        self.neighbors = neighbors
        self.size = len(runs.y)
        self.patches: Sequence[Patch | StoredPatch] = ()
        self.geometry: Geometry | None = None
        self.local = self.size <= SPREAD_RUNS or current_client() is None

    def reorder(self, geometry: Geometry) -> bool:
        """Order the runs afresh if the geometry has changed enough to matter, and say if so."""
        exact = self.neighbors >= self.size - 1
        if self.geometry is not None and (exact or self.geometry.distortion(geometry) < 0.25):
            return False
        self.patches = self._arrange(geometry)
        self.geometry = geometry
        return True

    def _arrange(self, geometry: Geometry) -> Sequence[Patch | StoredPatch]:
        patches = exact_patches(self.runs, geometry.embed, self.neighbors, self.reference)
        return patches if self.local else on_workers(patches)

    def total(self, function: Callable[..., _Sums], *common: Any) -> _Sums:
        """The sum of a tuple of arrays over the patches, added in a fixed order."""
        name = None if self.local else "Summing the likelihood"
        sums = run(_on_patch, self.patches, function, *common, local=self.local, name=name)
        return type(sums[0])(*(sum(parts) for parts in zip(*sums, strict=True)))


class BlockwiseConditioningSets(ConditioningSets):
    """Every run of a column, ordered block by block. The patches are kept in an array store."""

    def __init__(self, column: Column, neighbors: int, reference: Floats | None = None) -> None:
        super().__init__(column.sample, neighbors, reference)
        self.column = column
        self.size = column.size
        self.storage = (column.storage or MemoryArrayStore()).scratch()
        self.local = not self.storage.shared

    def _arrange(self, geometry: Geometry) -> Sequence[Patch | StoredPatch]:
        self.storage.clear()
        return blockwise_patches(
            self.column, geometry.embed, self.neighbors, self.storage, self.reference
        )


def patch_terms(patch: Patch, p: Parameters, covariance: Covariance) -> Terms:
    series = np.concatenate([p.process(patch.y)[None], p.regressors(patch.x)])
    return likelihood_terms(p.embed(patch.x), series, patch.sets, covariance, p.nuggets(patch.ids))


class Evaluation(NamedTuple):
    """The log-likelihood with its derivatives, the variance and the trend's coefficients.

    Derivatives are in the logs of the variance, the ranges, the nugget and the smoothness.
    """

    log_likelihood: float
    gradient: Floats
    information: Floats
    variance: float
    coefficients: Floats


def least_squares(quadratic: Floats, size: int) -> tuple[Floats, float]:
    """The trend's coefficients and the residual quadratic form, from ``[y X]' R⁻¹ [y X]``."""
    coefficients = np.linalg.lstsq(quadratic[1:, 1:], quadratic[1:, 0], rcond=1e-13)[0]
    residual = quadratic[0, 0] - quadratic[0, 1:] @ coefficients
    # Where the trend explains everything, what is left is rounding error, of either sign.
    return np.asarray(coefficients, np.float64), max(
        float(residual), 1e-14 * quadratic[0, 0], 1e-30 * size
    )


def evaluate(terms: Terms, size: int, variance: float | None = None) -> Evaluation:
    """The likelihood at ``variance``, by default the best one for the other parameters."""
    coefficients, residual = least_squares(terms.quadratic, size)
    variance = residual / size if variance is None else variance
    contrast = np.append(1.0, -coefficients)
    value = -0.5 * (size * np.log(2 * np.pi * variance) + terms.log_det[0] + residual / variance)
    by_residual = terms.d_quadratic @ contrast @ contrast
    gradient = -0.5 * np.append(
        size - residual / variance, terms.d_log_det + by_residual / variance
    )
    information = np.zeros((len(gradient), len(gradient)))
    information[:, 0] = 0.5 * np.append(size, terms.d_log_det)
    information[1:, 1:] = terms.information
    information += np.tril(information, -1).T
    return Evaluation(float(value), gradient, information, variance, coefficients)
