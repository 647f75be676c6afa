"""Searches that leave a run out of its own prediction."""

from __future__ import annotations

from distgp.kernels.jit import Floats, Ints
from distgp.kernels.search import Queries, queries


def without(z: Floats, held_out: Ints | None, noisy: bool, twin: float) -> Queries:
    """Without noise, a run within the squared distance ``twin`` would give the answer away too."""
    if held_out is None:
        return queries(z)
    return queries(z, skip=held_out.astype(float)) if noisy else queries(z, beyond=twin)
