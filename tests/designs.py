"""Designs of many kinds in the unit box, and smooth functions to run on them."""

import numpy as np
from scipy.stats import qmc


def hypercube(rng, runs, inputs):
    return qmc.LatinHypercube(inputs, seed=int(rng.integers(2**31))).random(runs)


def crossed(*parts):
    """Every combination of the parts' rows."""
    parts = [np.reshape(part, (len(part), -1)) for part in parts]
    rows = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
    return np.hstack([part[row] for part, row in zip(parts, rows, strict=True)])


def grid(*levels):
    return crossed(*(np.linspace(0, 1, count) for count in levels))


def uneven(rng, count):
    steps = np.cumsum(np.append(0, rng.uniform(0.3, 1.7, count - 1)))
    return steps / steps[-1]


def clusters(rng, count, size, inputs, sd):
    centres = np.repeat(hypercube(rng, count, inputs), size, axis=0)
    return (centres + rng.normal(0, sd, centres.shape)).clip(0, 1)


def paths(rng, count, steps, inputs):
    t = np.linspace(0, 1, steps)[:, None, None]
    start, end, bend = rng.random((3, count, inputs))
    return ((1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end).reshape(-1, inputs)


def one_at_a_time(steps, inputs):
    x = np.full((inputs, steps, inputs), 0.5)
    x[np.arange(inputs), :, np.arange(inputs)] = np.linspace(0, 1, steps)
    return x.reshape(-1, inputs)


def with_column(x, column):
    return np.column_stack([x, column(x)])


DESIGNS = {
    "hypercube": lambda rng: hypercube(rng, 80, 4),
    "random": lambda rng: rng.random((60, 3)),
    "rounded": lambda rng: hypercube(rng, 400, 4).round(2),
    "grid": lambda rng: grid(*rng.integers(5, 9, 3)),
    "coarse grid": lambda rng: grid(3, 4, 3, 4),
    "factorial": lambda rng: grid(2, 2, 2, 2, 2),
    "uneven grid": lambda rng: crossed(uneven(rng, 30), uneven(rng, 7), uneven(rng, 5)),
    "jittered grid": lambda rng: (grid(6, 6, 6) + rng.normal(0, 0.004, (216, 3))).clip(0, 1),
    "grid with holes": lambda rng: rng.permutation(grid(6, 6, 6))[:150],
    "sparse levels": lambda rng: rng.integers(0, 4, (200, 5)) / 3,
    "sweep": lambda rng: grid(150, 5),
    "sweep at settings": lambda rng: crossed(hypercube(rng, 12, 2), np.linspace(0, 1, 60)),
    "long table": lambda rng: crossed(hypercube(rng, 30, 3), np.linspace(0, 1, 25)),
    "irregular long table": lambda rng: np.column_stack(
        [np.repeat(hypercube(rng, 25, 2), 30, axis=0), rng.random(750)]
    ),
    "hypercube at levels": lambda rng: np.column_stack(
        [hypercube(rng, 200, 2), rng.integers(0, 4, 200) / 3]
    ),
    "grid and hypercube": lambda rng: np.vstack([grid(6, 6, 6), hypercube(rng, 40, 3)]),
    "clusters": lambda rng: clusters(rng, 30, 10, 3, 0.01),
    "large clusters": lambda rng: clusters(rng, 20, 200, 2, 0.005),
    "refined near a point": lambda rng: np.vstack(
        [hypercube(rng, 50, 3), clusters(rng, 1, 200, 3, 0.02)]
    ),
    "paths": lambda rng: paths(rng, 15, 40, 3),
    "normal": lambda rng: rng.normal(0.5, 0.15, (200, 3)).clip(0, 1),
    "skewed": lambda rng: hypercube(rng, 200, 3) ** 3,
    "replicates": lambda rng: np.repeat(hypercube(rng, 40, 2), rng.integers(1, 30, 40), axis=0),
    "one at a time": lambda rng: one_at_a_time(12, 4),
    "moved together": lambda rng: with_column(hypercube(rng, 120, 2), lambda x: 1 - x[:, 1]),
    "curve": lambda rng: with_column(hypercube(rng, 120, 2), lambda x: (2 * x[:, 1] - 1) ** 2),
    "mixture": lambda rng: rng.dirichlet(np.ones(3), 100),
}


def random_function(rng, inputs):
    """A few waves and one bump, with inputs of unequal strength."""
    strengths = rng.permutation(np.geomspace(1, 0.3, inputs))
    frequencies = rng.normal(0, 3, (inputs, 4)) * strengths[:, None]
    phases = rng.uniform(0, 2 * np.pi, 4)
    centre = rng.random(inputs)

    def function(x):
        bump = 1 / (1 + 8 * np.sum(((x - centre) * strengths) ** 2, axis=1))
        return np.sin(x @ frequencies + phases).sum(axis=1) + bump

    return function
