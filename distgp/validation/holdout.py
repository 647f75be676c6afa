"""Which runs are left out when a run is predicted from the others."""

from distgp.kernels.search import Queries, make_queries
from distgp.types import Floats, Ints


def held_out_queries(
    z: Floats, keys: Ints | None, noisy: bool, duplicate_distance: float
) -> Queries:
    """Neighbour searches that skip the runs ``keys``, and their duplicates if there is no noise."""
    if keys is None:
        return make_queries(z)
    if noisy:
        return make_queries(z, skip=keys.astype(float))
    return make_queries(z, beyond=duplicate_distance)
