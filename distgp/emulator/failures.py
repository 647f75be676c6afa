"""The region in which the simulator crashes, from the inputs of the runs that failed."""

from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Runs
from distgp.encoding.inputs import InputSpace
from distgp.encoding.table import Table
from distgp.methods.exact.options import ExactGPOptions
from distgp.methods.exact.trend import ExactTrend, quick_trend
from distgp.types import Bools, Floats
from distgp.validation.clusters import nearest_centres

_FEWEST = 4
_EACH = 400
_MODEL = ExactGPOptions(
    kernel="matern12", structure="radial", geometry="scaled", trend="linear", nugget="estimate"
)
"""The options of a GP that is rough, so that it follows a step without overshooting."""


class FailureRegion(NamedTuple):
    """The region where an exact GP of +1 at failed runs and -1 at others exceeds a threshold."""

    trend: ExactTrend
    threshold: float
    crashed: list[bool]
    """Whether each of the GP's runs failed."""

    def contains(self, x: Floats) -> Bools:
        return self.trend.value(x) > self.threshold

    def is_near(self, x: Floats) -> Bools:
        """Flag the points in the region or at its edge, where a run is as likely as not to fail."""
        embed = self.trend.geometry.embed
        nearest = nearest_centres(embed(self.trend.x), embed(x))
        edge = self.trend.value(x) > self.threshold - 0.3 * (self.threshold + 1)
        return np.asarray(edge | np.array(self.crashed)[nearest])


def find_failures(table: Table, inputs: InputSpace, sound: Floats) -> FailureRegion | None:
    """Find the region in which most held-out runs failed, or None if runs fail at random.

    ``sound`` is a sample of the other runs, in the unit box.
    """
    rng = np.random.default_rng(0)
    failed = inputs.encode(rng.permutation(table.crashed)[:_EACH]).clip(-3, 4)
    if len(failed) < _FEWEST:
        return None
    x = np.concatenate([failed, sound[: 2 * _EACH - len(failed)]])
    order = rng.permutation(len(x))
    crashed = order < len(failed)
    runs = Runs(x[order], np.where(crashed, 1.0, -1.0), np.arange(len(x)))
    trend, errors = quick_trend(runs, np.ones(len(x)), _MODEL)
    failures = table.inputs.shape[0] - table.size
    # Sound runs that the GP never saw show best how rare they are in the region.
    others = trend.value(sound[len(x) - len(failed) : 20_000])
    values = np.append(runs.y - errors, others)
    crashed = np.append(crashed, np.zeros(len(others), bool))
    gains = np.where(crashed, failures / len(failed), -table.size / np.sum(~crashed))
    ranked = np.argsort(-values)
    totals = np.cumsum(gains[ranked])
    last = int(np.argmax(totals))
    if totals[last] < max(0.2 * failures, _FEWEST - 1) or last + 1 == len(values):
        return None
    return FailureRegion(
        trend, float(values[ranked[last : last + 2]].mean()), (runs.y > 0).tolist()
    )
