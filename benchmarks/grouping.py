"""Whether grouping observations (Guinness 2018) would beat lanes alone in Vecchia's likelihood.

Grouping merges conditioning sets, so that one factor serves several runs, and each run sees more
neighbours. It is timed at its best: the merging is free, and each group pays for the derivatives of
only one of its runs. Lanes alone get as many neighbours as make them equally exact.
"""

from dataclasses import replace

import numpy as np
from common import PAPER, median_time, report
from joint import SIMULATORS
from scipy.spatial.distance import cdist

import distgp
from distgp.kernels.cholesky import JITTER
from distgp.kernels.covariance import curve_values
from distgp.kernels.likelihood import likelihood_terms
from distgp.kernels.maximin import maximin_order
from distgp.methods.covariances import covariance

RUNS = 3000
CURVES = covariance(3.5)


def conditioning_sets(z, count):
    """Each run's nearest predecessors, farthest first and padded with -1, and then the run."""
    distances = cdist(z, z)
    distances[np.triu_indices(len(z))] = np.inf
    nearest = np.argsort(distances, axis=1)[:, :count]
    nearest[np.isinf(np.take_along_axis(distances, nearest, 1))] = -1
    return np.column_stack([nearest[:, ::-1], np.arange(len(z))])


def grouped(sets):
    """Members and union of each group. Two merge if that lowers the sum of squared sizes."""
    owner = np.arange(len(sets))
    groups = {i: ([i], set(row[row >= 0].tolist())) for i, row in enumerate(sets)}
    for neighbours in sets.T[-2::-1]:
        for i in np.flatnonzero(neighbours >= 0):
            a, b = owner[[i, neighbours[i]]].tolist()
            union = groups[a][1] | groups[b][1]
            if a != b and len(union) ** 2 <= len(groups[a][1]) ** 2 + len(groups[b][1]) ** 2:
                groups[a] = groups[a][0] + groups.pop(b)[0], union
                owner[groups[a][0]] = a
    return [(members, np.array(sorted(union))) for members, union in groups.values()]


def log_determinant(z, groups):
    """The lower it is, the nearer the approximation to the exact GP, in divergence."""
    total = 0.0
    for members, union in groups:
        matrix = curve_values(CURVES.value, cdist(z[union], z[union], "sqeuclidean"))
        lower = np.linalg.cholesky(matrix + JITTER * np.eye(len(union)))
        total += 2 * np.log(lower.diagonal()[np.isin(union, members)]).sum()
    return total


def terms(z, batches):
    series = np.ones((2, len(z)))
    return [likelihood_terms(z, series, sets, CURVES, 0.0) for sets in batches]


def in_lanes(groups):
    """Unions of about one size together, so that little of each lane is padding."""
    by_size = {}
    for _, union in groups:
        size = -(-len(union) // 4) * 4
        by_size.setdefault(size, []).append(
            np.pad(union, (size - len(union), 0), constant_values=-1)
        )
    return [np.array(sets) for sets in by_size.values()]


def compare(name, simulator):
    runs = simulator.runs(RUNS)
    test = simulator.runs(2000, seed=1)
    emu = distgp.fit(runs, inputs=simulator.inputs, method=PAPER)
    inputs = emu._state.inputs
    z = emu._state.models[0].model.parameters.embed(inputs.encode(inputs.locate(runs).values))
    z = z[maximin_order(z)[0]]
    widest = conditioning_sets(z, 127)
    groups = grouped(widest[:, -31:])
    target = log_determinant(z, groups)
    count = next(
        m for m in range(31, 128, 4) if terms(z, [widest[:, -m - 1 :]])[0].log_det[0] <= target
    )
    batches = [widest[:, -31:]], [widest[:, -count - 1 :]], in_lanes(groups)
    usual, equal, best = (1e3 * median_time(lambda b=batch: terms(z, b)) for batch in batches)
    print(
        f"{name}: {len(groups)} groups are as exact as {count} neighbours. A likelihood takes "
        f"{usual:.0f} ms with 30, {equal:.0f} ms with {count}, and at least {best:.0f} ms in groups"
    )
    more = distgp.fit(runs, inputs=simulator.inputs, method=replace(PAPER, fit_neighbors=count))
    report(f"{name}, time of groups at their best, over lanes alone", best / equal)
    report(
        f"{name}, RMSE with that exactness, over 30's",
        (more.score(test).rmse / emu.score(test).rmse).item(),
    )


if __name__ == "__main__":
    for name, simulator in SIMULATORS.items():
        compare(name, simulator)
