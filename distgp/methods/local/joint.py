"""Joint draws of a local model, from one design that all the points share."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from distgp.blocks.index import Index
from distgp.methods.covariances import gaussian
from distgp.methods.joint import correlated, unit_joint_errors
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
        return unit_joint_errors(z, index, size, gaussian(theta), nugget, normals)

    def correlation(a: Floats, b: Floats) -> Floats:
        return np.exp(-cdist(a, b, "sqeuclidean") / theta)

    lower = cholesky(correlation(design, design) + nugget * np.eye(len(design)), lower=True)
    white = solve_triangular(lower, correlation(design, z), lower=True)
    return correlated(correlation(z, z) - white.T @ white, normals)
