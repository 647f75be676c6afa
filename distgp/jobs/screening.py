"""What looks wrong with incoming runs, beside the current version."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distgp.blocks.tasks import compute
from distgp.emulator.findings import SERIOUS, WARNING, Finding
from distgp.emulator.predict import Predictor
from distgp.emulator.score import Comparison, on_test_runs
from distgp.emulator.state import EmulatorState
from distgp.encoding.encoders import NumberEncoder
from distgp.encoding.schema import Schema
from distgp.io.sources import Source
from distgp.jobs.incoming import Incoming, take
from distgp.jobs.naming import Naming
from distgp.types import Bools, Floats
from distgp.validation.outliers import contradict_predictions

_WIDE_GAP = 0.5
"""The width from which an empty stretch counts as wide, as a share of an input's span."""
_FEWEST_RUNS = 3
"""The fewest runs that count as distant beyond a wide gap.

Fewer may be the tail of a skewed input, so they need a gap twice as wide.
"""
_SAMPLE = 1000
_ROUNDING = 1e-5
"""The share of an output's spread below which an error is no disagreement."""


class Extent(NamedTuple):
    """How the current version's runs cover one input."""

    encoder: NumberEncoder
    step: float
    """The widest step between the input's levels, as models see it. Zero if it has none."""


def extents(state: EmulatorState) -> dict[str, Extent]:
    """The extent of each input that is a varying number."""
    levels = state.design.levels if state.design else {}
    found = {}
    for coordinate, i in enumerate(state.inputs.numbers):
        encoder = state.inputs.encoders[i]
        assert isinstance(encoder, NumberEncoder)
        steps = np.diff(np.sort(levels.get(coordinate, [])))
        found[state.inputs.names[i]] = Extent(encoder, float(steps.max(initial=0)))
    return found


def failed_runs(incoming: Incoming, naming: Naming) -> Iterator[Finding]:
    """Yield a finding if most of the runs failed, or most of the others lack an output."""
    rows = incoming.rows
    usable = incoming.usable
    remedy = "Check the simulator and its files, and run them again."
    if usable.mean() < 0.5:
        share = f"Only {usable.sum():,}" if usable.any() else "None"
        message = (
            f"{share} of the {len(rows):,} {incoming.noun} can be used: {(~usable).sum():,} lack "
            f"an input or every output. {naming(rows[~usable])} {remedy}"
        )
        yield Finding("", "failed_runs", WARNING, message)
    for name, present in incoming.present.items():
        lacking = usable & ~present
        if lacking.sum() > usable.sum() / 2:
            message = (
                f"{lacking.sum():,} of the {usable.sum():,} usable {incoming.noun} have no value "
                f"of {name!r}. {naming(rows[lacking])} {remedy}"
            )
            yield Finding(name, "failed_runs", WARNING, message)


def _beyond_gap(distances: Floats, wide: float) -> Bools:
    """Flag the runs that lie past the first wide empty stretch, by their distances from the box."""
    ordered = np.sort(np.append(distances[distances > 0], 0))
    beyond = np.arange(len(ordered) - 1, 0, -1)
    gaps = np.flatnonzero(np.diff(ordered) > np.where(beyond < _FEWEST_RUNS, 2 * wide, wide))
    return distances > (ordered[gaps[0]] if len(gaps) else np.inf)


def distant_runs(
    incoming: Incoming, schema: Schema, covered: dict[str, Extent], naming: Naming
) -> Iterator[Finding]:
    """Yield a finding for each input in which a wide gap parts some runs from the current box."""
    if not incoming.usable.any():
        return
    rows = incoming.rows[incoming.usable]
    for name, (encoder, step) in covered.items():
        low, high = encoder.encode(np.array([encoder.low, encoder.high]))[:, 0]
        least, most = encoder.encode(np.array(incoming.spans[name]))[:, 0]
        wide = max(_WIDE_GAP * (high - low), 1.5 * step)
        if name in schema.levels or max(low - least, most - high) <= wide:
            continue
        (values,) = compute(take(schema.inputs[name].data, rows))
        x = encoder.encode(values)[:, 0]
        for distances in low - x, x - high:
            far = _beyond_gap(distances, wide)
            if not far.any():
                continue
            first = values[far].min()
            last = values[far].max()
            span = f"{first:.6g} to {last:.6g}" if first < last else f"{first:.6g}"
            message = (
                f"{far.sum():,} {incoming.noun} have {name!r} at {span}, far outside the current "
                f"version's {encoder.summary()}. {naming(rows[far])} With them, predictions in the "
                "empty stretch between are not marked as extrapolated, and may be far off. If "
                "their units or values are wrong, correct or remove them. If they are right, add "
                "runs in between."
            )
            yield Finding("", "distant_runs", WARNING, message)


def _cell_mean(values: Floats) -> Floats:
    """The mean of each run over the cells that it has, or zero if it has none."""
    cells = np.reshape(values, (len(values), -1))
    finite = np.isfinite(cells)
    return np.asarray(np.where(finite, cells, 0).sum(axis=1) / finite.sum(axis=1).clip(1))


def _disagreement(comparison: Comparison) -> tuple[Bools, str]:
    """Flag the runs that lie far outside their error bars, and say how."""
    errors = comparison.errors
    mean = np.asarray(comparison.predicted.mean)
    floor = _ROUNDING * max(np.nanstd(mean), _ROUNDING * np.nanmax(np.abs(mean)), 1e-100)
    squares = _cell_mean(errors**2)
    variances = _cell_mean(np.asarray(comparison.predicted.sd) ** 2).clip(floor**2)
    deviations = np.sqrt(squares / variances)
    # Among runs that mostly agree, a few lie some standard deviations out by chance.
    off = deviations > (3 if contradict_predictions(deviations, len(deviations)) else 10)
    if not off.any():
        return off, ""
    off &= squares > np.median(squares[off]) / 100  # A tenth of the usual error is chance too.
    bias = _cell_mean(errors)[off].mean()
    if abs(bias) > 0.8 * _cell_mean(np.abs(errors))[off].mean():
        how = f"on average {abs(bias):.3g} {'above' if bias > 0 else 'below'}"
    else:
        how = f"typically {np.sqrt(squares[off].mean()):.3g} to either side of"
    sd = np.sqrt(variances[off].mean())
    return off, f"they lie {how} its predictions, whose standard deviation is {sd:.2g}"


def disagreeing_runs(
    incoming: Incoming, runs: Source, dim: str, current: Predictor, naming: Naming
) -> Iterator[Finding]:
    """Yield a finding for each output in which some runs contradict the current predictions."""
    usable = incoming.rows[incoming.usable]
    if not len(usable):
        return
    rows = np.sort(np.random.default_rng(0).permutation(usable)[:_SAMPLE])
    sample = runs._replace(data=runs.data.isel({dim: rows}))
    among = f"{len(rows):,} {'sampled' if len(rows) < len(usable) else 'usable'} {incoming.noun}"
    for name, comparison in on_test_runs(current, sample, _SAMPLE).items():
        off, how = _disagreement(comparison)
        if off.any():
            message = (
                f"{off.sum():,} of the {among} disagree with the current version on {name!r}: "
                f"{how}. {naming(rows[off])} Correct or remove them; or, if they are right, "
                "publish with --force."
            )
            yield Finding(name, "disagreeing_runs", SERIOUS, message)
