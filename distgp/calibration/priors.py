"""The priors of the parameters and the noises, as tables of their log densities."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import stats

from distgp.calibration.observations import Measured
from distgp.emulator.state import EmulatorState
from distgp.encoding.encoders import InputEncoder
from distgp.encoding.stated_distributions import Probabilities, ScipyDistribution, read_distribution
from distgp.errors import OptionError, listing, suggestion
from distgp.kernels.jit import floats
from distgp.types import Floats

_NODES = 4097
Distribution: TypeAlias = Any
"""A distribution of ``scipy.stats``, or a mapping from values to probabilities."""


class Priors(NamedTuple):
    densities: Floats
    """The log densities at even steps over each range, as (parameter or noise, node)."""
    noise_ranges: Floats
    """The range of the log of each noise's sd, in the output's unit, as (output, 2)."""
    log_spans: Floats
    """The range of each parameter's log, if it is sampled so and has a stated prior; or 0."""

    def log_density(self, shares: Floats) -> tuple[Floats, Floats]:
        """The log prior density at points (state, entry) within the unit box, and its gradient."""
        count, nodes = self.densities.shape
        places = shares * (nodes - 1)
        below = np.minimum(places.astype(np.int64), nodes - 2).clip(min=0)
        at = below + nodes * np.arange(count)
        values = self.densities.take(at)
        slopes = self.densities.take(at + 1) - values
        return (values + slopes * (places - below)).sum(axis=1), slopes * (nodes - 1)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw from the priors, as shares of the ranges, stratified along each entry."""
        shares = np.empty((count, len(self.densities)))
        for column, table in zip(shares.T, np.exp(self.densities), strict=True):
            totals = np.append(0.0, np.cumsum(table[1:] + table[:-1]))
            levels = (rng.permutation(count) + rng.random(count)) / count
            column[:] = np.interp(levels * totals[-1], totals, np.linspace(0, 1, len(table)))
        return shares


def _tabulate_parameter(name: str, encoder: InputEncoder, given: Any) -> tuple[Floats, Floats]:
    """The bounds of a parameter's prior, and its log density on a grid between them.

    An input that is discrete is sampled as a real number, and rounded.
    """
    low, high = encoder.span
    prior: Probabilities | ScipyDistribution = ScipyDistribution(encoder.distribution())
    if given is not None:
        prior = read_distribution("prior", name, given, encoder)
    if not (encoder.discrete and prior.discrete):
        return _tabulate_prior(name, prior, low, high, encoder.log)
    nodes = (np.geomspace if encoder.log else np.linspace)(low, high, _NODES)
    masses = prior.mass(encoder.nearest(nodes).clip(encoder.low, encoder.high))
    if not masses.max() > 0:
        raise OptionError(f"The prior of {name!r} has no weight on {encoder.summary()}.")
    density = np.log(masses * (nodes if encoder.log else 1.0) + 1e-300)
    return np.array([low, high]), density - density.max()


def _tabulate_prior(
    name: str,
    prior: Probabilities | ScipyDistribution,
    low: float,
    high: float,
    logged: bool = False,
) -> tuple[Floats, Floats]:
    """The part of the bounds in which a prior has weight, and its log density on a grid there."""
    if isinstance(prior, Probabilities) or prior.discrete:
        raise OptionError(
            f"{name!r} is a real number, so its prior must be a continuous distribution of "
            "scipy.stats, such as stats.norm(1, 0.2)."
        )
    ends = np.clip(prior.quantile(np.array([1e-10, 1 - 1e-10])), low, high)
    if not ends[0] < ends[1]:
        raise OptionError(
            f"The prior of {name!r} has no weight from {low:.6g} to {high:.6g}, where it can lie."
        )
    nodes = (np.geomspace if logged else np.linspace)(ends[0], ends[1], _NODES)
    # A density may be infinite at its end.
    nodes[[0, -1]] += 0.25 * (nodes[[1, -2]] - nodes[[0, -1]])
    density = prior.log_density(nodes) + (np.log(nodes) if logged else 0.0)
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
    known = parameters + [
        name for name, m in zip(noises, measured, strict=True) if not m.noise_known
    ]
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
    ranges = []
    for name, unit in zip(noises, units, strict=True):
        given = priors.get(name, stats.halfcauchy(scale=0.2 * unit))
        prior = read_distribution("prior", name, given)
        tables.append(_tabulate_prior(name, prior, 1e-9 * unit, 1e6 * unit, logged=True))
        ranges.append(np.log(tables[-1][0] / unit))
    logged = [
        name in priors and space.encoders[i].log and not space.encoders[i].discrete
        for name, i in zip(parameters, places, strict=True)
    ]
    log_spans = [
        np.log(high / low) if log else 0.0 for log, (low, high) in zip(logged, bounds, strict=True)
    ]
    return Priors(floats([table for _, table in tables]), floats(ranges), floats(log_spans)), bounds
