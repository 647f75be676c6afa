"""The covariances among sparse weighted sums of a process, with the sites in lanes."""

import numpy as np

from distgp.kernels.covariance import Curve, apply_curve
from distgp.kernels.jit import floats, integer, ints, kernel
from distgp.kernels.lanes import (
    WIDTH,
    lane_array,
    load,
    load_points,
    pick,
    splat,
    squared_distance,
    store,
)
from distgp.types import Floats, Ints


def half_products(
    sites: Floats, diagonal: Floats, starts: Ints, columns: Ints, weights: Floats, curve: Curve
) -> Floats:
    """Compute ``H A'`` as (site, sum).

    ``H`` is triangular, and ``H + H'`` is the sites' covariance.

    ``A`` is in compressed rows with ascending columns. ``diagonal`` is added to the correlations.
    """
    out = np.empty((len(sites), len(starts) - 1))
    matrix = ints(starts), ints(columns), floats(weights)
    workspace = lane_array(sites.shape[1]), lane_array(len(sites))
    _half_products(floats(sites), floats(diagonal), *matrix, curve, *workspace, out)
    return out


@kernel
def _half_products(
    sites: Floats,
    diagonal: Floats,
    starts: Ints,
    columns: Ints,
    weights: Floats,
    curve: Curve,
    target: Floats,
    values: Floats,
    out: Floats,
) -> None:
    for first in range(0, len(sites), WIDTH):
        stop = min(first + WIDTH, len(sites))
        load_points(sites, first, target)
        for j in range(stop):
            store(values, j, squared_distance(target, sites, j))
        apply_curve(curve, values, integer(0), stop)
        for site in range(first, stop):
            values[site * WIDTH + site - first] = 0.5 * (1.0 + diagonal[site])
            for later in range(site + 1, stop):
                values[later * WIDTH + site - first] = 0.0
        for i in range(out.shape[1]):
            total = splat(0.0)
            for at in range(starts[i], starts[i + 1]):
                if columns[at] >= stop:
                    break
                total += load(values, columns[at]) * weights[at]
            for site in range(first, stop):
                out[site, i] = pick(total, site - first)
