"""One design for a whole set of points, by joint ALC."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from distgp.blocks.index import MemoryIndex
from distgp.kernels.search import make_queries
from distgp.methods.geometry import Geometry
from distgp.methods.local.model import GlobalParameters, LocalModel, Typical
from distgp.methods.local.options import LocalGPOptions
from distgp.models.calibrated import Calibrated
from distgp.types import Floats, Ints
from distgp.validation.moments import Moments
from distgp.validation.validate import Validation
from distgp.validation.variance import fit_factor

_Options = TypeVar("_Options", bound=LocalGPOptions)
_REFERENCES = 256
"""The most points over which the variance is summed."""
_CANDIDATES = 4000
_TESTS = 200
_FEWEST_TESTS = 20


def candidate_rows(model: LocalModel, z: Floats, count: int) -> Floats:
    """The index rows of each point's nearest run, then of each one's second nearest, and so on."""
    dims = z.shape[1]
    rows = np.empty((0, dims + 2))
    ranks = np.empty(0, np.int64)
    for near in model.index.search(make_queries(z), min(count, model.index.size)):
        present = near.sets >= 0
        rows = np.concatenate([rows, near.rows[near.sets[present]]])
        ranks = np.append(ranks, np.nonzero(present)[1])
        order = np.lexsort((rows[:, dims], ranks))
        first = order[np.sort(np.unique(rows[order, dims], return_index=True)[1])][:_CANDIDATES]
        rows = rows[first]
        ranks = ranks[first]
    return rows


def joint_alc(candidates: Floats, points: Floats, nugget: float, size: int) -> Ints:
    """Choose runs in turn, each of which removes the most variance, summed over the points.

    The correlation is ``exp(-distance²)``.
    """
    cross = np.exp(-cdist(candidates, points, "sqeuclidean"))
    variance = np.full(len(candidates), 1 + nugget)
    columns = np.empty((size, len(candidates)))
    design = np.empty(size, np.int64)
    for j in range(size):
        removed = np.einsum("ij,ij->i", cross, cross) / variance
        removed[design[:j]] = -np.inf
        design[j] = best = int(np.argmax(removed))
        sd = np.sqrt(variance[best])
        prior = np.exp(-cdist(candidates[[best]], candidates, "sqeuclidean")[0])
        columns[j] = (prior - columns[:j, best] @ columns[:j]) / sd
        cross -= np.outer(columns[j], cross[best] / sd)
        variance = np.maximum(variance - columns[j] ** 2, nugget)
    return design


def estimated_logs(model: LocalModel, design: Floats, logs: Floats) -> Floats:
    """The logs of the thetas and the nugget, estimated once on the whole design."""
    everything = np.arange(len(design))[None]
    return np.asarray(model.local(design, everything, design[:1, :-2], logs[None]).logs[0])


def fixed_options(options: _Options, size: int) -> _Options:
    """The options of a model that uses every run of its index, at fixed parameters."""
    return replace(
        options,
        design="nearest",
        size=size,
        candidates=size,
        start=3,
        stages=1,
        smooth=False,
        local_mle=False,
        separable=False,
    )


def on_design(
    calibrated: Calibrated, candidates: Floats, chosen: Ints, logs: Floats, size: int
) -> Calibrated:
    """One Gaussian process on the ``chosen`` runs. The nearest others calibrate its error bars."""
    model: Any = calibrated.model
    dims = model.index.dims
    scales = np.exp(-0.5 * logs[:-1]) * np.ones(dims)
    rows = candidates * np.append(scales, [1.0, 1.0])
    fixed = np.array([0.0, logs[-1]])
    geometry = Geometry(model.shared.geometry.matrix * scales)
    single = replace(
        model,
        options=fixed_options(model.options, size),
        shared=GlobalParameters(geometry, fixed, np.array([fixed, fixed]), model.shared.noisy),
        index=MemoryIndex(rows[chosen], dims),
        anchors=None,
        duplicate_distance=model.duplicate_distance * float(scales.min()) ** 2,
    )
    tests = np.delete(rows, chosen, axis=0)[:_TESTS]
    held_out = single.condition_at(tests[:, :dims] if len(tests) else rows[:1, :dims])
    moments = Moments.of_rows(held_out).column(0)
    variance, accuracy, _ = calibrated.validations[0]
    if len(tests) >= _FEWEST_TESTS:
        errors = tests[:, -1] - moments.mean
        variance = variance._replace(factor=fit_factor(errors, moments, 0, studentised=True))
        rmse = float(np.sqrt(np.mean(errors**2)))
        accuracy = accuracy._replace(held_out_rmse=rmse, new_point_rmse=rmse)
    typical = Typical(nugget=float(np.exp(logs[-1])), variance=float(moments.roughness[0]))
    single = replace(single, typical=typical)
    return replace(calibrated, model=single, validations=(Validation(variance, accuracy),))


def localized(calibrated: Calibrated, x: Floats, size: int) -> Calibrated:
    """Make a local model use one design for all the points ``x``.

    The design is grown at the points' median estimates, and again in each further stage.
    """
    model: Any = calibrated.model
    x = x[:: -(-len(x) // _REFERENCES)]
    z = model.shared.embed(x)
    candidates = candidate_rows(model, z, max(model.options.candidates, size + _TESTS))
    logs = np.median(model.condition(x)[:, 4:], axis=0)
    for _ in range(model.options.stages):
        scales = np.exp(-0.5 * logs[:-1])
        count = min(size, len(candidates))
        chosen = joint_alc(scales * candidates[:, :-2], scales * z, np.exp(logs[-1]), count)
        logs = estimated_logs(model, candidates[chosen], logs)
    return on_design(calibrated, candidates, chosen, logs, size)
