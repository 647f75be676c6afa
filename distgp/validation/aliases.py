"""Effects that a fractional factorial design cannot tell apart."""

import numpy as np

from distgp.types import Floats
from distgp.validation.design import Design
from distgp.validation.levels import level_numbers

_RUNS = 2000


def aliased_inputs(design: Design, x: Floats) -> list[tuple[int, int, int]]:
    """Triples of two-level inputs, each of which follows the product of the other two."""
    inputs = [j for j, levels in design.levels.items() if len(levels) == 2]
    signs = np.array([2.0 * level_numbers(x[:_RUNS, j], design.levels[j]) - 1 for j in inputs])
    triples = []
    for i, first in enumerate(signs):
        later = signs[i + 1 :]
        products = np.abs((later * first) @ later.T) / len(first)
        for j, k in np.argwhere(np.triu(products > 0.999, 1)).tolist():
            triples.append((inputs[i], inputs[i + 1 + j], inputs[i + 1 + k]))
    return triples
