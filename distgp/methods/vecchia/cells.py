"""Cells of the space of coordinates, whose points share the neighbours of the cell's centre.

This is block Vecchia prediction (arXiv:2504.12004), except that the blocks are fixed by the runs
and not by the points, so that a prediction does not depend on its companions.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distgp.blocks.index import Index
from distgp.kernels.lattice import nearest_sites
from distgp.kernels.rowwise import product
from distgp.kernels.search import make_queries
from distgp.types import Floats, Ints
from distgp.validation.holdout import HeldOut, neighbour_queries

_FARTHEST = 0.75
"""The largest offset of a point from its cell's centre.

The unit is the radius of the centre's neighbours.
"""
_HALVINGS = 2
"""The number of times that a point too far from its centre tries cells of half the size.

After that it has its own set of neighbours.
"""


@dataclass(frozen=True, eq=False)
class Cells:
    """A body-centred lattice along the principal axes of the runs."""

    origin: Floats
    axes: Floats
    """The orthonormal principal axes, widest first, as (coordinate, axis)."""
    extents: Floats
    """The width, along each axis, of a uniform distribution with the runs' variance."""
    spacing: float

    @staticmethod
    def of(z: Floats, count: float) -> Cells:
        """Make a lattice with about ``count`` cells among runs like ``z``."""
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(z.T)))
        extents = np.sqrt(12 * variances[::-1].clip(0))
        cells = Cells(z.mean(axis=0), axes[:, ::-1], extents, float(extents[0]) or 1.0)
        # Small steps, as the count jumps where an axis is first divided.
        while cells.count < count and extents[0] > 0:
            cells = replace(cells, spacing=0.98 * cells.spacing)
        return cells

    @property
    def divided(self) -> int:
        """The number of axes that are wider than a cell."""
        return int(np.sum(self.extents > self.spacing))

    @property
    def count(self) -> float:
        """The approximate number of cells that the runs reach."""
        return 2 * float(np.prod(1 + self.extents[: self.divided] / self.spacing))

    @property
    def typical_offset(self) -> float:
        """The approximate root mean square distance from a point to its cell's centre."""
        return 0.25 * float(np.linalg.norm(np.minimum(self.extents, self.spacing)))

    def _sites(self, z: Floats) -> tuple[Floats, Ints]:
        steps = self.extents / self.spacing
        radices = np.where(steps > 0.25, 4 * np.ceil(steps) + 4, 1).astype(np.int64)
        turned = product(z - self.origin, self.axes / self.spacing)
        return nearest_sites(turned, self.divided, radices)

    def keys(self, z: Floats) -> Ints:
        """Numbers by which to sort points, so that those of a cell come together."""
        return self._sites(z)[1]

    def centres(self, z: Floats) -> Floats:
        return self._coordinates(self._sites(z)[0])

    def _coordinates(self, sites: Floats) -> Floats:
        return self.origin + product(sites, self.spacing * self.axes.T)

    def group(self, z: Floats) -> tuple[Floats, Ints, Ints]:
        """The cells' centres, the order that sorts points by cell, and where each cell begins."""
        sites, keys = self._sites(z)
        order = np.argsort(keys)
        sites = sites[order]
        starts = np.flatnonzero(np.append(True, (sites[1:] != sites[:-1]).any(axis=1)))
        return self._coordinates(sites[starts]), order, starts

    def arrays(self) -> dict[str, Floats]:
        return {f"cell_{name}": np.atleast_1d(value) for name, value in vars(self).items()}

    @staticmethod
    def restore(arrays: Mapping[str, Floats]) -> Cells | None:
        if "cell_spacing" not in arrays:
            return None
        frame = arrays["cell_origin"], arrays["cell_axes"], arrays["cell_extents"]
        return Cells(*frame, float(arrays["cell_spacing"][0]))


class Sets(NamedTuple):
    """The conditioning sets of some of the points that were asked for."""

    which: Ints
    """The positions of these points among all that were asked for."""
    rows: Floats
    sets: Ints
    """The neighbours' places in ``rows``, as (set, neighbour), padded with -1.

    The nearest to the set's centre comes first.
    """
    owners: Ints
    """The set of each point, ascending."""
    radii: Floats
    """The radius of a ball that holds each set and its points."""


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The rule that chooses the runs on which a point is conditioned."""

    index: Index
    neighbors: int
    cells: Cells | None
    noisy: bool
    duplicate_distance: float

    def sets(self, z: Floats, held_out: HeldOut | None = None) -> Iterator[Sets]:
        """Yield each point's conditioning set once.

        With ``held_out``, the points are those runs.
        """
        left = np.arange(len(z))
        cells = self.cells
        for _ in range(1 + _HALVINGS):
            if cells is None or not len(left):
                break
            served = np.zeros(len(left), bool)
            for batch in self._of_cells(cells, z[left], held_out and held_out.take(left)):
                served[batch.which] = True
                yield batch._replace(which=left[batch.which])
            left = left[~served]
            cells = replace(cells, spacing=cells.spacing / 2)
        if not len(left):
            return
        excluded = held_out and held_out.take(left)
        queries = neighbour_queries(z[left], excluded, self.noisy, self.duplicate_distance)
        for which, rows, sets, distances in self.index.search(queries, self.neighbors):
            yield Sets(left[which], rows, sets, np.arange(len(sets)), np.sqrt(distances[:, -1]))

    def _of_cells(self, cells: Cells, z: Floats, held_out: HeldOut | None) -> Iterator[Sets]:
        """Yield the sets of points that lie well among the neighbours of their cell's centre."""
        if held_out:  # Each has other runs left out, so nothing is shared.
            centres = cells.centres(z)
            order = starts = np.arange(len(z))
            queries = held_out.queries(centres, True, self.duplicate_distance)
        else:
            centres, order, starts = cells.group(z)
            queries = make_queries(centres)
        counts = np.diff(starts, append=len(z))
        for found, rows, sets, distances in self.index.search(queries, self.neighbors):
            sizes = counts[found]
            owners = np.repeat(np.arange(len(found)), sizes)
            shifts = starts[found] - (np.cumsum(sizes) - sizes)
            which = order[np.arange(len(owners)) + shifts[owners]]
            radii = np.sqrt(distances[:, -1])
            offsets = np.linalg.norm(z[which] - centres[found[owners]], axis=1)
            inside = offsets <= _FARTHEST * radii[owners]
            if held_out and not self.noisy:  # A copy of a held-out run would give it away.
                gaps = rows[sets, : z.shape[1]] - z[which, None]
                copies = np.einsum("ijk,ijk->ij", gaps, gaps) <= self.duplicate_distance
                sets = np.where(copies, -1, sets)
                radii[copies.any(axis=1)] = np.inf
            if inside.any():
                yield Sets(which[inside], rows, sets, owners[inside], radii)
