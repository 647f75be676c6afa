"""History matching: rule out the parameters that cannot have given the measurements."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from distgp.blocks.chunks import as_dask, bounded_chunks
from distgp.blocks.tasks import compute, share, task
from distgp.calibration.error_covariance import ErrorCovariance
from distgp.calibration.waves import ModelSd, Waves, as_list, cutoff, read_waves
from distgp.emulator.emulator import Emulator
from distgp.encoding.inputs import InputSpace, Points, checked_bounds, possible_points
from distgp.errors import OptionError, check_count, listing, suggestion
from distgp.io.sources import RUN, open_source
from distgp.types import Bounds, DataLike, DuckArray

_MAX_EAGER_POINTS = 100_000
_TASK_POINTS = 2**17


def parameter_region(parameters: InputSpace, bounds: Bounds | None) -> InputSpace:
    for name in set(checked_bounds(bounds or {})) - set(parameters.names):
        raise OptionError(
            f"bounds names {name!r}, which is no parameter.{suggestion(name, parameters.names)} "
            f"The inputs that the observations lack are {listing(parameters.names, 20)}."
        )
    return parameters.restricted(bounds)


def _generated(region: InputSpace, count: int, seed: int) -> Points:
    """Draw independent points, so that the share that remains has a binomial error."""
    shape = count, len(region.names)
    levels = da.random.default_rng(seed).random(shape, chunks=(_TASK_POINTS, -1))
    values = levels.map_blocks(region.quantiles, meta=np.empty((0, 0)))
    if count <= _MAX_EAGER_POINTS:
        (values,) = compute(values, local=True)
    return Points(values, (RUN,), xr.Coordinates())


def _given(parameters: InputSpace, inputs: set[str], candidates: DataLike) -> Points:
    source = open_source(candidates)
    controlled = inputs - set(parameters.names)
    source = source._replace(data=source.data.drop_vars(controlled, errors="ignore"))
    points = parameters.points(source)
    if math.prod(points.values.shape[:-1]) > _MAX_EAGER_POINTS:
        points = parameters.points(source, lazy=True)
    return points._replace(values=possible_points(parameters, points.values))


def _as_variables(region: InputSpace, values: DuckArray) -> dict[str, tuple[Any, ...]]:
    variables = {}
    for i, (name, encoder) in enumerate(zip(region.names, region.encoders, strict=True)):
        column = values[:, i]
        if isinstance(column, da.Array):
            column = column.map_blocks(encoder.labels, meta=encoder.labels(np.empty(0)))
        else:
            column = encoder.labels(column)
        variables[name] = (RUN, column, region.attrs[i])
    return variables


def _judged(waves: Waves, values: DuckArray, exact: bool) -> DuckArray:
    """Apply `Waves.judge` in tasks. The result is lazy for lazy points."""
    count = math.prod(values.shape[:-1])
    if not count:
        return np.empty((*values.shape[:-1], 2))
    lazy = values if isinstance(values, da.Array) else as_dask(values, -1)
    size = min(max(count // 16, 1000), _TASK_POINTS)
    lazy = lazy.rechunk((*bounded_chunks(lazy.chunks[:-1], size, False), -1))
    shared = share(waves)
    blocks = lazy.to_delayed()
    for at in np.ndindex(*blocks.shape):
        shape = (*(sizes[i] for sizes, i in zip(lazy.chunks[:-1], at, strict=False)), 2)
        blocks[at] = da.from_delayed(task(Waves.judge, shared, blocks[at], exact), shape, float)
    judged = da.block(blocks.tolist())
    return judged if isinstance(values, da.Array) else compute(judged, name="Matching")[0]


def _extrapolated(
    emulators: list[Emulator], waves: Waves, values: DuckArray, ruled_out_by: DuckArray
) -> DuckArray:
    """Flag the candidates at which the last emulator that saw them extrapolates."""
    flags: DuckArray = False
    for number, (emulator, wave) in enumerate(zip(emulators, waves.waves, strict=True)):
        if isinstance(values, da.Array):
            chunks = (*values.chunks[:-1], len(wave.space.names))
            inputs = values.map_blocks(
                wave.convert, chunks=chunks, meta=np.empty((0,) * values.ndim)
            )
        else:
            inputs = wave.convert(values)
        outside = emulator._predictor.extrapolated(inputs)
        if not number:
            flags = outside
            continue
        unseen = np.isnan(inputs).any(axis=-1) & ~np.isnan(values).any(axis=-1)
        reached = (ruled_out_by == 0) | (ruled_out_by > number)
        flags = np.where(reached, outside | unseen, flags)
    return flags


def share_with_error(kept: DuckArray, count: DuckArray) -> tuple[DuckArray, DuckArray]:
    """A share of independent points. Its sd is that of its posterior under a uniform prior, which
    is not zero when no point is kept.
    """
    mean = (kept + 1) / (count + 2)
    return kept / np.where(count > 0, count, np.nan), np.sqrt(mean * (1 - mean) / (count + 3))


def history_match(
    emulator: Emulator | Sequence[Emulator],
    observed: DataLike,
    candidates: DataLike | int,
    *,
    model_sd: ModelSd = 0.0,
    error_covariance: ErrorCovariance = None,
    nth: int = 1,
    threshold: float | None = None,
    outside: str = "refuse",
    bounds: Bounds | None = None,
    exact: bool | None = None,
    seed: int = 0,
) -> xr.Dataset:
    r"""Rule out the values of the parameters that cannot have given the measurements.

    For a measurement $z$ and a candidate point $x$, the *implausibility* is the gap to the
    predicted mean $\mu(x)$, in standard deviations of the emulator, the measurement and the model
    together:

    $$
    I(x) = \frac{|z - \mu(x)|}{\sqrt{\sigma^2(x) + \sigma_z^2 + \sigma_\text{model}^2}}
    $$

    Parameters
    ----------
    emulator : Emulator or list of Emulator
        One emulator, or one for each wave, earliest first. A wave is a batch of runs in the space
        that the earlier waves left, and it judges only the points that they left. Waves may differ
        in their inputs and outputs.
    observed : Dataset or DataFrame or mapping or path
        The measurements, laid out as for `calibrate`, with the standard deviation of each output in
        ``<output>_sd``. The inputs that it lacks are the parameters.
    candidates : Dataset or DataFrame or mapping or path or int
        The points to judge, or how many to draw at random from the span of the first wave's runs.
        Parameters that are whole numbers in the runs are rounded.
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
        For candidates that are drawn: another ``(low, high)``, a list of levels, or one fixed
        value, for some parameters.
    exact : bool, optional
        If False, work on a candidate stops once some outputs or leading components put it well over
        the threshold, and its implausibility is the one found so far. By default, that is done only
        for over 100,000 candidates against a field of eight or more components.
    seed : int, default 0
        The seed of the candidates that are drawn.

    Returns
    -------
    Dataset
        It is lazy for Dask arrays, and for over 100,000 candidates. These variables lie along the
        candidates' dimensions, as do the parameters if they were drawn:

        - ``implausibility``: the largest over the waves that judged the candidate.
        - ``plausible``: whether that is within the threshold.
        - ``ruled_out_by``: the number of the wave that ruled it out, counted from 1; or 0.
        - ``extrapolated``: as in `Emulator.predict`, for the last wave that judged it.

        ``remaining`` is the share of the candidates that are plausible, and ``remaining_sd`` is its
        sampling error. The attributes are ``threshold`` and ``parameters``. If the match is not
        exact, only implausibilities under the attribute ``exact_below`` are complete.

    Raises
    ------
    DataError
        If the observations hold no output, or lie outside what was simulated. Also if an output has
        no ``<output>_sd``, no ``model_sd`` and no ``error_covariance``.
    OptionError
        If an option is not valid.

    Warns
    -----
    DistGPWarning
        If the runs of a later wave show that an earlier wave's error bars are too narrow.

    Examples
    --------
    The simulator is $y = k + k^2$, and $y$ is measured as 0.75 ± 0.1.

    >>> import numpy as np
    >>> import distgp
    >>> k = np.linspace(0, 1, 12)
    >>> emu = distgp.fit({"k": k, "y": k + k**2}, inputs="k")
    >>> match = distgp.history_match(emu, {"y": 0.75, "y_sd": 0.1}, {"k": [0.1, 0.5, 0.9]})
    >>> match.implausibility.values.round(1)
    array([6.4, 0. , 9.6])
    >>> match.plausible.values
    array([False,  True, False])
    """
    emulators = as_list(emulator)
    waves = read_waves(emulators, observed, model_sd, error_covariance, nth, threshold, outside)
    if exact not in (None, True, False):
        raise OptionError(f"exact must be True, False or None; not {exact!r}.")
    variables: dict[str, tuple[Any, ...]] = {}
    if isinstance(candidates, float) and candidates.is_integer():
        candidates = int(candidates)
    if isinstance(candidates, int | np.integer):
        region = parameter_region(waves.parameters, bounds)
        count = check_count("candidates", candidates)
        points = _generated(region, count, check_count("seed", seed, 0))
        variables = _as_variables(region, points.values)
    elif bounds is not None:
        raise OptionError("bounds is for candidates that are drawn. Pass their number, or drop it.")
    else:
        inputs = {name for each in emulators for name in each.inputs}
        points = _given(waves.parameters, inputs, candidates)
    if exact is None:
        few = math.prod(points.values.shape[:-1]) <= _MAX_EAGER_POINTS
        exact = few or not any(wave.screens for wave in waves.waves)
    judged = _judged(waves, points.values, exact)
    implausibility = judged[..., 0]
    ruled_out_by = judged[..., 1].astype(np.int16)
    plausible = implausibility <= waves.threshold
    remaining, error = share_with_error(plausible.sum(), (implausibility >= 0).sum())
    results = {
        "implausibility": (points.dims, implausibility),
        "plausible": (points.dims, plausible),
        "extrapolated": (points.dims, _extrapolated(emulators, waves, points.values, ruled_out_by)),
        "ruled_out_by": (points.dims, ruled_out_by),
        "remaining": ((), remaining),
        "remaining_sd": ((), error),
    }
    if clashes := set(results) & {*variables, *points.coords}:
        raise OptionError(f"The result needs the name {listing(clashes)}. Rename that variable.")
    attrs = {
        "threshold": waves.threshold,
        "parameters": np.array(waves.parameters.names)[waves.parameters.used].tolist(),
    }
    if not exact:
        attrs["exact_below"] = cutoff(waves.threshold)
    return xr.Dataset(variables | results, points.coords, attrs)
