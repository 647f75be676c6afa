"""Choose an output's transform, by the held-out CRPS of a quick exact GP, in physical units."""

import logging
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from distgp.blocks.column import Runs
from distgp.encoding.declared import Stated
from distgp.encoding.transforms import IDENTITY, Transform
from distgp.errors import DataError
from distgp.methods.exact.likelihood import Data
from distgp.methods.exact.options import ExactGPOptions
from distgp.methods.exact.parameters import ExactParameters
from distgp.methods.exact.posterior import factorise
from distgp.methods.exact.search import Search
from distgp.methods.moves import TRANSFORM
from distgp.types import Floats, Ints
from distgp.validation.holdout import Splitter
from distgp.validation.selection import Losses, better

log = logging.getLogger("distgp")

_CELLS = 150
_NEAR_ZERO = 0.1
"""The share of the greatest value under which the least counts as close to zero."""


class OutputSample(NamedTuple):
    x: Floats
    values: Floats
    """The output's values, as (run, cell), with the runs in random order."""
    rows: Ints
    low: float
    high: float
    """The greatest value over all runs, as `low` is the least."""


def checked_bounds(name: str, stated: Stated, low: float, high: float) -> tuple[float, float]:
    if stated is None:
        return (0.0 if 0 <= low < _NEAR_ZERO * high else -math.inf), math.inf
    bounds = (0.0, math.inf) if isinstance(stated, str) else stated
    if low < bounds[0] or high > bounds[1] or (stated == "log" and low == 0):
        remedy = " For exact zeros, use 'positive'." * (low == 0 and stated == "log")
        raise DataError(
            f"{name!r} spans {low:g} to {high:g}, and transforms keeps it within {bounds[0]:g} to "
            f"{bounds[1]:g}. Mend those runs, or widen the bounds.{remedy}"
        )
    return bounds


def _offset(shares: Floats, touches: bool) -> float:
    """The offset for a logarithm of values that reach the bound: a typical small value."""
    positive = shares[shares > 0]
    return float(np.quantile(positive, 0.1)) if touches and len(positive) else float(touches)


def _one_sided(
    clip: Transform, bound: float, unit: float, touches: bool, values: Floats
) -> list[Transform]:
    offset = _offset((values - bound) / unit, touches)
    ends = {"low": bound, "high": math.inf} if unit > 0 else {"low": -math.inf, "high": bound}
    return [
        Transform("log", bound, unit, offset, math.log(1 + offset) + 1.5, **ends),
        Transform("sqrt", bound, unit, low=clip.low, high=clip.high),
    ]


def candidates(name: str, stated: Stated, sample: OutputSample) -> list[Transform]:
    """The transforms to try. The first does least, unless a logarithm was asked for."""
    _, values, _, low, high = sample
    if stated == "none" or not low < high:
        return [IDENTITY]
    least, most = checked_bounds(name, stated, low, high)
    values = values[np.isfinite(values)]
    # Where no run reaches zero, no prediction does.
    clip = Transform(low=min(1e-6 * low, 1e-6) if least == 0 else least, high=most)
    if math.isfinite(least) and math.isfinite(most):
        shares = (values - least) / (most - least)
        offset = _offset(np.minimum(shares, 1 - shares), low == least or high == most)
        return [clip, Transform("logit", least, most - least, offset, low=least, high=most)]
    if math.isfinite(most):
        return [clip, *_one_sided(clip, most, low - most, high == most, values)]
    if math.isfinite(least) or (0 < 1.2 * low < high):
        bound = least if math.isfinite(least) else 0.0
        floor = clip if clip.bounded else Transform(low=min(1e-6 * low, 1e-6))
        reshaped = _one_sided(floor, bound, high - bound, low == bound, values)
        return reshaped[:1] if stated == "log" else [clip, *reshaped]
    middle = float(np.median(values))
    spread = float(np.median(np.abs(values - middle)))
    reach = max(high - middle, middle - low)
    if 0 < 12 * spread < reach:
        top = math.asinh(reach / spread) + 1.5
        return [clip, Transform("asinh", middle, spread, top=top)]
    return [clip]


class _Trial:
    """Exact GPs on a sample, with the hold-outs of the design."""

    def __init__(self, sample: OutputSample, splitter: Splitter) -> None:
        _, first = np.unique(sample.x, axis=0, return_index=True)
        kept = np.sort(first)[: max(TRANSFORM.tested if sample.values.shape[1] == 1 else 0, 250)]
        values = sample.values[kept]
        usable = np.flatnonzero(np.isfinite(values).all(axis=0) & (np.ptp(values, axis=0) > 0))
        self.values = values[:, np.random.default_rng(0).permutation(usable)[:_CELLS]]
        self.x = sample.x[kept]
        rows = sample.rows[kept]
        assigned = splitter.assigned_levels(rows)
        self._guides: dict[bytes, ExactParameters] = {}
        self.sets: dict[bytes, list[int]] = {}
        for j in np.unique(assigned).tolist():
            runs = np.flatnonzero(assigned == j)
            left_out = splitter.held_out(rows[runs], None if j < 0 else j).left_out(rows)
            for run, flags in zip(runs.tolist(), left_out, strict=True):
                flags = flags if flags.sum() < len(rows) - 2 else np.arange(len(rows)) == run
                self.sets.setdefault(flags.tobytes(), []).append(run)

    def _held_out(self, p: ExactParameters, z: Floats) -> tuple[Floats, Floats]:
        """The errors of all columns of ``z``, and each run's variance up to a factor."""
        lower, _ = factorise(p.rows(self.x), p, np.ones(len(z)))
        inverse = lapack.dtrtri(lower, lower=True)[0]
        unit = inverse.sum(axis=1) / np.linalg.norm(inverse.sum(axis=1))
        inverse -= np.outer(unit, unit @ inverse)
        white = inverse @ z
        errors = np.empty(z.shape)
        variances = np.empty(len(z))
        for key, runs in self.sets.items():
            left_out = np.flatnonzero(np.frombuffer(key, bool))
            columns = inverse[:, left_out]
            dual = np.linalg.pinv(columns) if len(left_out) > 1 else columns.T / np.sum(columns**2)
            dual = dual[np.searchsorted(left_out, runs)]
            errors[runs] = dual @ white
            variances[runs] = np.sum(dual**2, axis=1)
        return errors, variances

    def _models(self, weights: Floats, thorough: bool) -> list[ExactParameters]:
        count = max(TRANSFORM.fitted, min(6 * self.x.shape[1], 300))
        runs = Runs(self.x, weights / weights.std(), np.arange(len(weights))).take(slice(count))
        data = Data(runs, np.ones(len(runs.y)))
        search = Search(ExactGPOptions(), data, False)
        if (key := runs.y.tobytes()) not in self._guides:
            self._guides[key] = search.guide()
        guide = self._guides[key]
        return search.first_fits(guide)[:2] if thorough else [guide]

    def losses(self, transform: Transform, thorough: bool) -> Losses:
        z = transform.forward(self.values)
        size = np.abs(z - z.mean(axis=0)).max()
        left, singular, right = np.linalg.svd((z - z.mean(axis=0)) / size, full_matrices=False)
        leading = [k for k in (0, 2, 6) if k < len(singular) and singular[k] > 1e-6 * singular[0]]
        models = [p for k in leading for p in self._models(left[:, k], thorough)]
        # Each principal component takes the model that suits it best.
        errors, variances = map(
            np.array, zip(*(self._held_out(p, left) for p in models), strict=True)
        )
        best = np.argmin(np.abs(errors).mean(axis=1), axis=0)
        error = size * (errors[best, :, np.arange(len(best))].T * singular) @ right
        shape = np.sqrt(variances[best[0]])[:, None]
        sd = shape * math.sqrt(math.pi / 2) * np.abs(error / shape).mean(axis=0)
        crps = transform.distribution(z - error, sd).crps(self.values).mean(axis=1)
        # The RMSE of a heavy tail is that of its largest run alone, so it has no say here.
        return Losses(crps / np.ptp(self.values), np.zeros(len(crps)))


def choose_transform(
    name: str, stated: Stated, sample: OutputSample, splitter: Splitter, reshape: bool
) -> Transform:
    """Choose an output's transform.

    Unless it may ``reshape`` the output, it only keeps predictions within the bounds.
    """
    plain, *others = candidates(name, stated, sample)
    chosen = _best(plain, others, sample, splitter) if reshape and others else plain
    log.info("Chose for %r: %s", name, chosen)
    return chosen


def _best(
    plain: Transform, others: list[Transform], sample: OutputSample, splitter: Splitter
) -> Transform:
    trial = _Trial(sample, splitter)
    move, confirm = TRANSFORM.moves
    if len(trial.x) < move.least_runs or not trial.values.size:
        return plain
    losses = {transform: trial.losses(transform, False) for transform in (plain, *others)}
    best = min(others, key=lambda transform: losses[transform].crps.mean())
    wins = better(losses[best], losses[plain], move.margin)
    if wins and trial.values.shape[1] == 1:
        wins = better(trial.losses(best, True), trial.losses(plain, True), confirm.margin)
    return best if wins else plain
