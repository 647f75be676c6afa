"""Searches that leave a run out of its own prediction."""

from __future__ import annotations

from distgp.kernels.search import Queries, make_queries
from distgp.types import Floats, Ints


def without(z: Floats, held_out: Ints | None, noisy: bool, duplicate_distance: float) -> Queries:
    """Without noise, a run within the squared distance ``duplicate_distance`` would give the answer away too."""
    if held_out is None:
        return make_queries(z)
    return (
        make_queries(z, skip=held_out.astype(float))
        if noisy
        else make_queries(z, beyond=duplicate_distance)
    )
