"""History matching: rule out the parameters that cannot have given the measurements."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.special import ndtri

from distgp.calibration.observations import Measured, read_observations
from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.predict import MEAN, NOISE, VARIANCE
from distgp.encoding.inputs import possible_points
from distgp.encoding.schema import parameter_columns
from distgp.errors import DataError, OptionError, listing, suggestion
from distgp.io.sources import open_source
from distgp.methods.options import within
from distgp.types import DataLike, DuckArray, Floats

_MAX_EAGER_POINTS = 100_000


def _variances(measured: list[Measured], model_sd: float | Mapping[str, float]) -> list[Floats]:
    """For each output, the variance of each measurement plus that of the model."""
    names = [m.output.name for m in measured]
    by_name = model_sd if isinstance(model_sd, Mapping) else dict.fromkeys(names, model_sd)
    for name, value in by_name.items():
        if name not in names or not within(value, 0, 1e150):
            raise OptionError(
                f"model_sd must be a number, or map observed outputs ({listing(names)}) to "
                "numbers; "
                f"not {name!r} to {value!r}.{suggestion(name, names) if name not in names else ''}"
            )
    for m in measured:
        if m.sd is None and not by_name.get(m.output.name):
            raise DataError(
                f"History matching needs the error of {m.output.name!r}. Add a variable "
                f"{m.output.name + '_sd'!r} to the observations, or pass model_sd."
            )
    return [
        (0 * m.values if m.sd is None else m.sd**2) + by_name.get(m.output.name, 0.0) ** 2
        for m in measured
    ]


def history_match(
    emulator: Emulator,
    observed: DataLike,
    candidates: DataLike,
    *,
    model_sd: float | Mapping[str, float] = 0.0,
    threshold: float | None = None,
    outside: str = "refuse",
) -> xr.Dataset:
    """Each candidate's ``implausibility``, and whether it is still ``plausible``.

    The implausibility is the largest gap between a measurement and its prediction, in standard
    deviations of the emulator, the measurement and the model together. The result is lazy for lazy
    or many candidates.

    Parameters
    ----------
    observed
        As for `calibrate`, with each output's ``_sd``. The inputs that it lacks are the parameters.
    candidates
        Points that hold the parameters. Those that are whole numbers in the runs are rounded.
    model_sd
        How far the best run may be from reality, for all outputs or by name.
    threshold
        By default 3, or more with so many measurements that the truth would fail over 1% of the
        time.
    outside
        As for `calibrate`.
    """
    state = state_of(emulator)
    source = open_source(observed)
    space = state.inputs
    present = {*source.data.variables, *parameter_columns(source.data)}
    free = np.array([name not in present for name in space.names])
    if not (free & space.used).any():
        raise DataError(
            f"{source.name} holds every input, so none is left to learn. Drop the parameters from "
            "it."
        )
    if threshold is not None and not within(threshold, 1e-9, np.inf):
        raise OptionError(f"threshold must be a positive number, such as 3; not {threshold!r}.")
    observations = read_observations(state, source, np.array(space.names)[free].tolist(), outside)
    variances = _variances(observations.measured, model_sd)
    lowest = space.variables((), space.low)
    fixed = {name: lowest[name] for name in observations.controlled}
    candidate_source = open_source(candidates)
    data = candidate_source.data.drop_vars(list(fixed), errors="ignore").assign(fixed)
    candidate_source = candidate_source._replace(data=data)
    points = space.points(candidate_source)
    if points.values[..., 0].size > _MAX_EAGER_POINTS:
        points = space.points(candidate_source, lazy=True)
    points = points._replace(values=possible_points(space, points.values))
    implausibility: DuckArray = 0.0
    for m, variance in zip(observations.measured, variances, strict=True):
        for experiment in np.unique(m.experiment):
            rows = np.flatnonzero(m.experiment == experiment)
            field = m.at(rows)
            values = np.where(free, points.values, observations.settings[experiment])
            columns = emulator._predictor.moments(values, m.columns)
            spread = field.spread(columns[..., VARIANCE, :] + columns[..., NOISE, :])
            mean, sd = field.transform.moments(field.location(columns[..., MEAN, :]), spread)
            misfit = abs(mean - m.values[rows])
            standardised = misfit / np.sqrt(sd**2 + variance[rows])
            implausibility = np.maximum(implausibility, standardised.max(axis=-1))
    count = sum(len(m.values) for m in observations.measured)
    threshold = max(3.0, float(-ndtri(0.005 / count))) if threshold is None else float(threshold)
    variables = {
        "implausibility": (points.dims, implausibility),
        "plausible": (points.dims, implausibility <= threshold),
        "extrapolated": (points.dims, emulator._predictor.extrapolated(points.values)),
    }
    return xr.Dataset(variables, points.coords, {"threshold": threshold})
