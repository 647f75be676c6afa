"""Joint draws of a local model, from one design that all the points share."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from distgp.blocks.index import Index
from distgp.kernels.conditional import condition
from distgp.kernels.search import make_queries
from distgp.methods.covariances import gaussian
from distgp.methods.joint import draw_joint_errors
from distgp.types import Floats

_DENSE = 2000


def _shared_design(designs: Iterator[Floats], dims: int) -> Floats | None:
    """The coordinates of the runs in any of the designs, unless they are too many."""
    rows = np.empty((0, dims + 1))
    for design in designs:
        rows = np.concatenate([rows, design[:, : dims + 1]])
        rows = rows[np.unique(rows[:, dims], return_index=True)[1]]
        if len(rows) > _DENSE:
            return None
    return rows[:, :dims]


def joint_correlated(
    z: Floats,
    designs: Iterator[Floats],
    index: Index,
    size: int,
    theta: float,
    nugget: float,
    normals: Floats,
) -> Floats:
    """(point, draw) of unit variance. Beyond a dense GP's reach, points are drawn one by one."""
    design = _shared_design(designs, z.shape[1]) if len(z) <= _DENSE else None
    if design is None:
        curve = gaussian(theta)
        variance = np.empty(len(z))
        for which, rows, sets, _ in index.search(make_queries(z), min(size, index.size)):
            variance[which] = condition(rows, sets, z[which], curve, nugget).variance
        return (
            draw_joint_errors(z, index, size, curve, nugget, normals) / np.sqrt(variance)[:, None]
        )

    def correlation(a: Floats, b: Floats) -> Floats:
        return np.exp(-cdist(a, b, "sqeuclidean") / theta)

    lower = cholesky(correlation(design, design) + nugget * np.eye(len(design)), lower=True)
    white = solve_triangular(lower, correlation(design, z), lower=True)
    values, vectors = np.linalg.eigh(correlation(z, z) - white.T @ white)
    root = (vectors * np.sqrt(np.maximum(values, 1e-15))) @ vectors.T
    draws: Floats = root / np.linalg.norm(root, axis=1)[:, None] @ normals
    return draws
