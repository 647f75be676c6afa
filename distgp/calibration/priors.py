"""The priors of the parameters and the noises, as tables of their log densities."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy import stats

from distgp.calibration.observations import Measured
from distgp.emulator.state import EmulatorState
from distgp.encoding.categories import level_numbers
from distgp.encoding.encoders import CategoryEncoder, InputEncoder
from distgp.errors import OptionError, listing, suggestion
from distgp.kernels.jit import floats, ints
from distgp.kernels.metropolis import Priors
from distgp.types import Floats

_NODES = 4097
Distribution: TypeAlias = Any
"""A frozen continuous distribution of ``scipy.stats``."""


def _tabulate_parameter(name: str, encoder: InputEncoder, prior: Any) -> tuple[Floats, Floats]:
    """An input that is discrete is sampled as a real number, and rounded."""
    low, high = encoder.span
    stepwise = isinstance(prior, Mapping) or hasattr(prior, "logpmf")
    if prior is None or not (
        encoder.discrete and (stepwise or isinstance(encoder, CategoryEncoder))
    ):
        return _tabulate_prior(name, prior or encoder.distribution(), low, high, encoder.log)
    nodes = (np.geomspace if encoder.log else np.linspace)(low, high, _NODES)
    values = encoder.nearest(nodes).clip(encoder.low, encoder.high)
    if isinstance(encoder, CategoryEncoder):
        if not isinstance(prior, Mapping):
            raise OptionError(f"The prior of {name!r} must map its levels to probabilities.")
        numbers = level_numbers(np.array(list(prior), object), encoder.levels, name, "priors")
        prior = dict(zip(numbers.tolist(), prior.values(), strict=True))
    masses = np.array(
        [prior.get(v, 0.0) for v in values.tolist()]
        if isinstance(prior, Mapping)
        else prior.pmf(values),
        float,
    )
    if not (masses.min() >= 0 and masses.max() > 0):
        raise OptionError(f"The prior of {name!r} has no weight on {encoder.summary()}.")
    density = np.log(masses * (nodes if encoder.log else 1.0) + 1e-300)
    return np.array([low, high]), density - density.max()


def _tabulate_prior(
    name: str, prior: Distribution, low: float, high: float, logged: bool = False
) -> tuple[Floats, Floats]:
    """The part of the bounds in which a prior has weight, and its log density on a grid there."""
    if not all(hasattr(prior, method) for method in ("logpdf", "ppf", "isf", "dist")):
        raise OptionError(
            f"The prior of {name!r} must be a frozen continuous distribution of scipy.stats, such "
            f"as stats.norm(1, 0.2); not {prior!r}."
        )
    ends = np.array([max(prior.ppf(1e-10), low), min(prior.isf(1e-10), high)])
    if not ends[0] < ends[1]:
        raise OptionError(
            f"The prior of {name!r} has no weight from {low:.6g} to {high:.6g}, where it can lie."
        )
    nodes = (np.geomspace if logged else np.linspace)(ends[0], ends[1], _NODES)
    # A density may be infinite at its end.
    nodes[[0, -1]] += 0.25 * (nodes[[1, -2]] - nodes[[0, -1]])
    density = prior.logpdf(nodes) + (np.log(nodes) if logged else 0.0)
    return ends, np.maximum(density - density.max(), -1e4)


def tabulate_priors(
    fitted: EmulatorState,
    parameters: list[str],
    measured: list[Measured],
    units: Floats,
    priors: Mapping[str, Distribution],
) -> tuple[Priors, Floats]:
    space = fitted.inputs
    noises = [f"{m.output.name}_sd" for m in measured]
    known = parameters + [name for name, m in zip(noises, measured, strict=True) if m.sd is None]
    if not isinstance(priors, Mapping):
        raise OptionError(
            "priors must map names to distributions, such as {'b': stats.norm(1, 0.2)}."
        )
    for name in set(priors) - set(known):
        raise OptionError(
            f"priors names {name!r}, which is not estimated.{suggestion(name, known)} Estimated: "
            f"{listing(known)}."
        )
    places = [space.names.index(name) for name in parameters]
    tables = [
        _tabulate_parameter(name, encoder, priors.get(name))
        for name, encoder in zip(parameters, (space.encoders[i] for i in places), strict=True)
    ]
    bounds = np.array([ends for ends, _ in tables])
    corners = np.tile(space.low, (2, 1))
    corners[:, places] = bounds.T.clip(space.low[places], space.high[places])
    columns = [space.owners.tolist().index(place) for place in places]
    ranges = list(space.encode(corners)[:, columns].T)
    for name, unit in zip(noises, units, strict=True):
        prior = priors.get(name, stats.halfcauchy(scale=0.2 * unit))
        tables.append(_tabulate_prior(name, prior, 1e-9 * unit, 1e6 * unit, logged=True))
        ranges.append(np.log(tables[-1][0] / unit))
    return Priors(ints(columns), floats(ranges), floats([table for _, table in tables])), bounds
