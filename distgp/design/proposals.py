"""Choose the next runs."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.stats import qmc

from distgp.blocks import settings
from distgp.blocks.tasks import compute, serial_blas
from distgp.design import criteria
from distgp.design.posterior import DENSE, GROUP_BYTES, MOST_REFERENCES
from distgp.emulator import summary
from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.state import EmulatorState
from distgp.encoding.inputs import possible_points
from distgp.encoding.outputs import Output
from distgp.errors import DataError, OptionError, check_choice, check_count, listing
from distgp.io.sources import RUN
from distgp.methods.options import within
from distgp.models.model import Model
from distgp.types import Bounds, DataLike, Floats

CRITERIA = ("maximin", "variance", "alc", "imse", "ei", "entropy")


def _distinct_points(values: Floats) -> Floats:
    """The distinct finite points, in their order."""
    values = values[np.isfinite(values).all(axis=1)]
    kept: Floats = values[np.sort(np.unique(values, axis=0, return_index=True)[1])]
    return kept


def _outputs(state: EmulatorState, criterion: str, name: str | None) -> list[Output]:
    if name is not None:
        check_choice("output", name, [output.name for output in state.outputs])
    chosen = [o for o in state.outputs if name in (None, o.name) and o.width]
    if not chosen:
        raise OptionError("The output is the same in every run, so no run is better than another.")
    if criterion in ("ei", "entropy") and (len(chosen) > 1 or chosen[0].dims):
        scalars = [o.name for o in state.scalars]
        remedy = "Emulate a scalar summary of the field."
        if scalars:
            remedy = f"Choose output from {listing(scalars)}."
        raise OptionError(
            f"criterion={criterion!r} needs one scalar output, and has no meaning for "
            f"{listing(o.name for o in chosen)}. {remedy}"
        )
    return chosen


def _comparison_bytes(
    model: Model, runs: int, criterion: str, x: Floats, box: Floats | None, n: int
) -> float:
    """The bytes that one model's `Posterior` takes."""
    stationary_gps = len(model.stationary_gps())
    references = len(x) * (criterion == "alc") if box is None else len(box)
    if runs <= DENSE:
        return 16.0 * len(x) * (runs + n + references) * stationary_gps
    pooled = 0 if box is None else min(len(box), max(MOST_REFERENCES, 8 * len(x)) * stationary_gps)
    return float(GROUP_BYTES * (len(x) * stationary_gps + pooled))


class _Goal(NamedTuple):
    """A criterion with its options, checked."""

    criterion: str
    outputs: list[Output]
    threshold: float | None
    maximize: bool

    @staticmethod
    def of(
        state: EmulatorState,
        criterion: str,
        output: str | None,
        threshold: float | None,
        maximize: bool,
    ) -> _Goal:
        check_choice("criterion", criterion, CRITERIA)
        if (criterion == "entropy") != within(threshold, -1e300, 1e300):
            raise OptionError(
                "criterion='entropy' needs a number as threshold, and no other takes one."
            )
        if maximize and criterion != "ei":
            raise OptionError("maximize is for criterion='ei'.")
        return _Goal(criterion, _outputs(state, criterion, output), threshold, maximize)


def _maximin_scales(state: EmulatorState, goal: _Goal) -> Floats:
    space = state.inputs
    relevance = summary.relevance(state)[[state.outputs.index(o) for o in goal.outputs]]
    relative = relevance / relevance.max(axis=1, keepdims=True)
    widths = np.bincount(space.owners, minlength=len(space.names)).clip(1)
    return np.asarray(np.sqrt(np.mean(relative**2, axis=0) / widths)[space.owners])


def _batch(
    state: EmulatorState, goal: _Goal, x: Floats, box: Floats | None, n: int
) -> criteria.Batch:
    criterion, outputs, threshold, maximize = goal
    if criterion == "maximin":
        return criteria.maximin(state, _maximin_scales(state, goal), x, n)
    models = [state.model(o).column(k) for o in outputs for k in range(o.width)]
    settings.require_memory(
        sum(_comparison_bytes(m, state.table.size, criterion, x, box, n) for m in models),
        f"Comparing {len(x):,} candidates",
        "Give fewer, or use criterion='maximin'.",
    )
    if criterion in ("ei", "entropy"):
        (first,) = (scalar for scalar in state.scalars if scalar in outputs)
        sign = -1.0 if maximize else 1.0
        return criteria.by_target(state, first, models[0], x, n, threshold, sign)
    shares = np.concatenate([o.explained for o in outputs]) / len(outputs)
    return criteria.by_variance(criterion, models, shares, x, box, n)


def evaluate(
    emulator: Emulator,
    candidates: DataLike,
    *,
    criterion: str = "alc",
    bounds: Bounds | None = None,
    output: str | None = None,
    threshold: float | None = None,
    maximize: bool = False,
    seed: int = 0,
) -> xr.DataArray:
    """Compute a design criterion at every candidate, as `propose` does before its first choice.

    The best candidate has the least ``"imse"``, and the greatest value of any other criterion.
    `distgp.plot.criterion` draws the result.

    Parameters
    ----------
    emulator : Emulator
        An emulator of the runs so far.
    candidates : Dataset or DataFrame or mapping or path
        The points, as for `Emulator.predict`. A grid gives a map.
    criterion : str, default "alc"
        ``"maximin"``, ``"variance"``, ``"alc"``, ``"imse"``, ``"ei"`` or ``"entropy"``, as in
        `propose`.
    bounds : mapping, optional
        The box over which ``"imse"`` averages, as in `propose`. By default, the span of the runs.
    output : str, optional
        The output to design for. By default, all count equally. ``"ei"`` and ``"entropy"`` need one
        scalar.
    threshold : float, optional
        The value whose contour ``"entropy"`` seeks, in the output's units. No other criterion takes
        it.
    maximize : bool, default False
        Whether ``"ei"`` seeks the greatest value in place of the least.
    seed : int, default 0
        The seed of the points over which ``"imse"`` averages.

    Returns
    -------
    DataArray
        Along the candidates' dimensions, with their inputs as coordinates. It is NaN where an input
        is missing, and where the simulator crashes. ``"variance"``, ``"alc"`` and ``"imse"`` are
        shares of the outputs' variance over the runs. ``"ei"`` is in the output's units,
        ``"entropy"`` is in nats, and ``"maximin"`` is a distance between scaled inputs.

    Raises
    ------
    OptionError
        If the options do not suit the criterion, or the candidates are too many for the memory.

    Examples
    --------
    These runs leave a gap between 0.3 and 0.7, and the prediction is least certain there.

    >>> import numpy as np
    >>> import distgp
    >>> k = np.array([0.0, 0.1, 0.2, 0.3, 0.7, 0.8, 0.9, 1.0])
    >>> emu = distgp.fit({"k": k, "y": np.sin(8 * k)}, inputs="k")
    >>> values = distgp.design.evaluate(emu, {"k": [0.15, 0.5, 0.85]}, criterion="variance")
    >>> values.k[values.argmax("run")].item()
    0.5
    """
    state = state_of(emulator)
    goal = _Goal.of(state, criterion, output, threshold, maximize)
    space = state.inputs
    region = space.restricted(bounds)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    points = space.locate(candidates)
    shape = points.values.shape[:-1]
    size = 80.0 * math.prod(points.values.shape)
    settings.require_memory(size, f"{math.prod(shape):,} candidates", "Give fewer.")
    given = compute(points.values)[0]
    x = space.encode(possible_points(space, given.reshape(-1, len(space.names))))
    usable = np.array(np.isfinite(x).all(axis=1))
    if state.failures and usable.any():
        usable[usable] = ~state.failures.is_near(x[usable])
    values = np.full(len(x), np.nan)
    if usable.any():
        _, first, copies = np.unique(x[usable], axis=0, return_index=True, return_inverse=True)
        box = None
        if criterion == "imse":
            box = space.encode(criteria.box_points(region, state.table.size, rng))
        with serial_blas:
            batch = _batch(state, goal, x[usable][np.sort(first)], box, 0)
        values[usable] = batch.initial[np.argsort(np.argsort(first))[copies.ravel()]]
    inputs = space.variables(points.dims, given)
    coords = points.coords.assign({n: v for n, v in inputs.items() if n not in points.coords})
    attrs = {"long_name": criterion}
    return xr.DataArray(values.reshape(shape), coords, points.dims, "criterion", attrs)


def propose(
    emulator: Emulator,
    n: int,
    *,
    criterion: str = "maximin",
    candidates: Any = None,
    bounds: Bounds | None = None,
    output: str | None = None,
    threshold: float | None = None,
    maximize: bool = False,
    seed: int = 0,
) -> xr.Dataset:
    """Choose the inputs of further runs, where they will help most.

    Each is chosen as if those before it had been run, so a batch spreads out. Inputs take only
    values that can occur, and no point lies where the simulator crashes.

    Parameters
    ----------
    emulator : Emulator
        An emulator of the runs so far.
    n : int
        The number of runs to propose.
    criterion : str, default "maximin"
        Which candidate is best:

        - ``"maximin"``: the farthest from all runs, with the inputs scaled by their relevance.
        - ``"variance"``: the one whose prediction is least certain.
        - ``"alc"``: the one that removes most variance, on average over the candidates.
        - ``"imse"``: the one that leaves least variance over the whole box.
        - ``"ei"``: the one with the greatest expected improvement on the least value so far.
        - ``"entropy"``: the one where it is least certain whether the output passes ``threshold``.
    candidates : Dataset or DataFrame or mapping or path or int, optional
        The points to choose from, or how many to generate within the bounds. By default, 1,000 or
        ``5 * n`` are generated, whichever is more. For ``"maximin"``, it is 20 for each run, old or
        new, up to 50,000 and at least ``20 * n``.
    bounds : mapping, optional
        For some inputs: another ``(low, high)``, a list of levels, or one fixed value. By default,
        the box is the span of the runs.
    output : str, optional
        The output to design for. By default, all count equally. ``"ei"`` and ``"entropy"`` need one
        scalar.
    threshold : float, optional
        The value whose contour ``"entropy"`` seeks, in the output's units. No other criterion takes
        it.
    maximize : bool, default False
        Whether ``"ei"`` seeks the greatest value in place of the least.
    seed : int, default 0
        The seed of the points that are generated.

    Returns
    -------
    Dataset
        Each input in physical units, and the value of the ``criterion``, along "run". The best
        point comes first.

    Raises
    ------
    DataError
        If there are fewer than ``n`` usable candidates.
    OptionError
        If the options do not suit the criterion, or the candidates are too many for the memory.

    Examples
    --------
    These runs leave a gap between 0.3 and 0.7.

    >>> import numpy as np
    >>> import distgp
    >>> k = np.array([0.0, 0.1, 0.2, 0.3, 0.7, 0.8, 0.9, 1.0])
    >>> emu = distgp.fit({"k": k, "y": np.sin(5 * k)}, inputs="k")
    >>> distgp.design.propose(emu, 1).k.values.round(1)
    array([0.5])
    """
    state = state_of(emulator)
    n = check_count("n", n)
    goal = _Goal.of(state, criterion, output, threshold, maximize)
    space = state.inputs
    region = space.restricted(bounds)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    if candidates is None and criterion == "maximin":
        # The paper's oversampling, capped to stay quick.
        candidates = max(min(20 * (n + state.table.size), 50_000), 20 * n)
    elif candidates is None:
        candidates = max(1000, 5 * n)
    generated = hasattr(candidates, "__index__") and np.ndim(candidates) == 0
    if generated:
        count = check_count("candidates", candidates, n)
        size = 80.0 * count * len(space.names)
        settings.require_memory(size, f"{count:,} candidates", "Ask for fewer.")
        values = region.quantiles(qmc.LatinHypercube(len(space.names), seed=rng).random(count))
    else:
        values = compute(space.locate(candidates).values)[0].reshape(-1, len(space.names))
        values = possible_points(space, values)
    values = _distinct_points(values)
    if state.failures:
        values = values[~state.failures.is_near(space.encode(values))]
    if criterion == "ei":
        gaps = criteria.distances_to_runs(state, np.ones(len(space.owners)), space.encode(values))
        values = values[gaps > 1e-12]
    if len(values) < n:
        outside = " where runs do not fail" * bool(state.failures)
        outside += " that were not run" * (criterion == "ei")
        raise DataError(
            f"There are {len(values):,} distinct finite candidates{outside}, and n={n}. Give more."
        )
    box = None
    # Generated candidates stand for the box, and are too few for that among many runs.
    if criterion == "imse" or (criterion == "alc" and generated and state.table.size > DENSE):
        box = space.encode(criteria.box_points(region, state.table.size, rng))
    with serial_blas:
        picks, scores, _ = _batch(state, goal, space.encode(values), box, n)
    variables = space.variables(RUN, values[picks])
    variables.setdefault("criterion", xr.Variable(RUN, scores, {"long_name": criterion}))
    return xr.Dataset(variables)
