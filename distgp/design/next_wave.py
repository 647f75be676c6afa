"""The runs of the next wave of history matching."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.tasks import as_task, run, serial_blas, stage
from distgp.calibration.error_covariance import ErrorCovariance
from distgp.calibration.history import parameter_region
from distgp.calibration.waves import ModelSd, Wave, Waves, as_list, read_waves
from distgp.design.subsets import EmptySet, stratified, subset_sample
from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.failures import FailureRegion
from distgp.encoding.inputs import InputSpace
from distgp.errors import DataError, check_count, warn
from distgp.io.sources import RUN
from distgp.types import Bounds, DataLike, Floats

_POPULATION = 2000
_TASK_POINTS = 500


def _points(region: InputSpace, levels: Floats) -> Floats:
    """Map points in the unit box of the parameters that vary to values of all the parameters."""
    every = np.full((len(levels), len(region.names)), 0.5)
    every[:, region.low < region.high] = levels
    return region.quantiles(every)


def _score(
    region: InputSpace, wave: Wave, failures: FailureRegion | None, levels: Floats, limit: float
) -> Floats:
    """A wave's implausibility, or infinity where its runs crashed in some experiment."""
    points = _points(region, levels)
    pieces = np.array_split(points, max(-(-len(points) // _TASK_POINTS), 1))
    # A search takes hundreds of small steps, which a cluster's latency would only slow.
    scores = np.concatenate(run(partial(as_task, wave.implausibility), pieces, limit, local=True))
    if failures:
        values = wave.convert(points)
        known = np.flatnonzero(np.isfinite(values).all(axis=1) & (scores <= limit))
        for setting in wave.settings if len(known) else ():
            x = wave.space.encode(np.where(np.isnan(setting), values[known], setting))
            scores[known[failures.is_near(x)]] = np.inf
    return scores


def _empty_error(waves: Waves, region: InputSpace, empty: EmptySet) -> DataError:
    where = f"wave {empty.number + 1}"
    if np.isinf(empty.least):
        return DataError(f"The simulator crashes in all the space that reaches {where}.")
    point = _points(region, empty.point[None])
    values = ", ".join(
        f"{name}={value.data[0]:.4g}" if value.dtype.kind == "f" else f"{name}={value.data[0]}"
        for name, value in region.variables(RUN, point).items()
    )
    return DataError(
        f"The plausible space is empty. The least implausibility found in {where} is "
        f"{empty.least:.3g}, over the threshold of {waves.threshold:.3g}, at {values}. There "
        f"{waves.waves[empty.number].worst_output(point[0])!r} fits worst. Check its measurements "
        "and their errors, allow for the simulator's own in model_sd, or raise nth."
    )


def _warn_if_far_outside(waves: Waves, points: Floats) -> None:
    offsets = (np.abs(wave.space.encode(wave.convert(points)) - 0.5) for wave in waves.waves)
    far = np.all([(offset > 0.75).any(axis=1) for offset in offsets], axis=0)
    if far.mean() > 0.5:
        warn(
            f"{far.sum():,} of the {len(far):,} points lie far outside the runs of every wave, "
            "where an emulator is only a guess. Narrow the bounds, or add runs there."
        )


def plausible(
    emulator: Emulator | Sequence[Emulator],
    observed: DataLike,
    n: int,
    *,
    model_sd: ModelSd = 0.0,
    error_covariance: ErrorCovariance = None,
    nth: int = 1,
    threshold: float | None = None,
    outside: str = "refuse",
    bounds: Bounds | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Choose the next wave's runs: points spread evenly over the space that is not ruled out.

    Points are judged as in `distgp.history_match`. The space that remains may be a tiny share of
    the box, and in several pieces. No point lies where the simulator crashes.

    Parameters
    ----------
    emulator : Emulator or list of Emulator
        One emulator, or one for each wave, earliest first. A wave is a batch of runs in the space
        that the earlier waves left, and it judges only the points that they left. Waves may differ
        in their inputs and outputs.
    observed : Dataset or DataFrame or mapping or path
        The measurements, laid out as for `calibrate`, with the standard deviation of each output in
        ``<output>_sd``. The inputs that it lacks are the parameters.
    n : int
        The number of points.
    model_sd : float or mapping, default 0.0
        How far even the best run may be from reality, as a standard deviation in the output's
        units. Give one number for all outputs, or one for each by name.
    error_covariance : mapping, optional
        For some outputs, the covariance of further errors of measurement and model, as for
        `calibrate`. Such an output has one implausibility: its Mahalanobis distance, expressed as
        the number of standard deviations that is equally improbable.
    nth : int, default 1
        A point is judged by its n-th largest implausibility, so that ``nth - 1`` measurements may
        disagree.
    threshold : float, optional
        The implausibility above which a point is ruled out. By default, it is 3, or more if there
        are so many measurements that the truth would fail a wave over 1% of the time.
    outside : str, default "refuse"
        What to do with measurements outside what was simulated: ``"refuse"`` or ``"drop"`` them.
    bounds : mapping, optional
        For some parameters: another ``(low, high)``, a list of levels, or one fixed value. By
        default, the box is the span of the first wave's runs.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    Dataset
        Each parameter, along "run". The attribute ``remaining`` is the share of the box that is
        plausible, ``remaining_sd`` is its sampling error, and ``threshold`` is the one that was
        used.

    Raises
    ------
    DataError
        If everything is ruled out. The message says how near the best point came, and which output
        fits worst there.

    Warns
    -----
    DistGPWarning
        If most of the points lie far outside the runs of every wave.

    Examples
    --------
    The simulator is $y = k + k^2$, so a measurement of 0.75 ± 0.01 leaves only $k$ near 0.5.

    >>> import numpy as np
    >>> import distgp
    >>> k = np.linspace(0, 1, 12)
    >>> emu = distgp.fit({"k": k, "y": k + k**2}, inputs="k")
    >>> points = distgp.design.plausible(emu, {"y": 0.75, "y_sd": 0.01}, 5)
    >>> points.k.values.round(1)
    array([0.5, 0.5, 0.5, 0.5, 0.5])
    >>> round(points.remaining, 2)
    0.03
    """
    emulators = as_list(emulator)
    waves = read_waves(emulators, observed, model_sd, error_covariance, nth, threshold, outside)
    n = check_count("n", n)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    region = parameter_region(waves.parameters, bounds)
    dims = int(np.sum(region.low < region.high))
    if not dims:
        raise DataError("bounds fixes every parameter. Judge one point with history_match.")
    size = max(_POPULATION, 200 * dims, 4 * n)
    settings.require_memory(8.0 * size * dims * (dims + 8), f"{n:,} points", "Ask for fewer.")
    scores = [
        partial(_score, region, wave, state_of(each).failures)
        for each, wave in zip(emulators, waves.waves, strict=True)
    ]
    with serial_blas, stage("Sampling the plausible space"):
        try:
            sample = subset_sample(scores, waves.threshold, size, dims, rng)
        except EmptySet as empty:
            raise _empty_error(waves, region, empty) from None
    values, distinct = np.unique(_points(region, sample.points), axis=0, return_index=True)
    if len(values) < n:
        raise DataError(
            f"Only {len(values):,} distinct plausible points were found, and n={n}. Ask for fewer."
        )
    chosen = values[stratified(sample.points[distinct], n, rng)]
    _warn_if_far_outside(waves, chosen)
    attrs = {"remaining": sample.share, "remaining_sd": sample.share_sd}
    return xr.Dataset(region.variables(RUN, chosen), attrs=attrs | {"threshold": waves.threshold})
