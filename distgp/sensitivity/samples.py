"""The points at which Sobol indices are estimated, and the emulator's errors there."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from distgp.blocks.tasks import run
from distgp.encoding.encoders import CategoryEncoder, InputEncoder
from distgp.encoding.inputs import InputSpace
from distgp.encoding.stated_distributions import Probabilities, ScipyDistribution, read_distribution
from distgp.errors import OptionError, listing, suggestion, warn
from distgp.models.model import Model
from distgp.sensitivity.estimators import DRAWS, REPEATS
from distgp.types import Bounds, Floats

Quantile = Callable[[Floats], Floats]

_DRAWN_POINTS = 1280
_OWN_DRAWS = 3
"""The number of a field's components whose errors are drawn from their own covariance."""


def _of_table(values: Floats, cumulative: Floats, levels: Floats) -> Floats:
    return values[np.searchsorted(cumulative[:-1], levels * cumulative[-1], side="right")]


def _tabulated(name: str, encoder: InputEncoder, table: Probabilities, bounded: bool) -> Quantile:
    values, masses = table
    if bounded and isinstance(encoder, CategoryEncoder):
        masses = masses * np.isin(values, encoder.allowed)
    elif bounded:
        masses = masses * ~encoder.outside(values)
    if not masses.sum() > 0:
        raise OptionError(f"The distribution of {name!r} has no weight on {encoder.summary()}.")
    return partial(_of_table, values, np.cumsum(masses))


def _truncated(
    name: str, encoder: InputEncoder, distribution: ScipyDistribution, bounded: bool
) -> Quantile:
    low, high = encoder.span
    first, last = (
        distribution.cdf(np.array([np.nextafter(low, -np.inf), high])) if bounded else (0, 1)
    )
    if not last > first:
        raise OptionError(f"The distribution of {name!r} has no weight on {encoder.summary()}.")

    def quantile(levels: Floats) -> Floats:
        inside = first + (last - first) * levels.clip(1e-9, 1 - 1e-9)
        return np.asarray(encoder.nearest(distribution.quantile(inside)), float)

    return quantile


def _check_reach(name: str, encoder: InputEncoder, quantile: Quantile) -> None:
    share = float(np.mean(encoder.outside(quantile((np.arange(1000) + 0.5) / 1000))))
    problem = f"{share:.0%} of the distribution of {name!r} lies outside the runs"
    remedy = f"Add runs there, or cut it with bounds={{{name!r}: (low, high)}}."
    if share > 0.5:
        raise OptionError(f"{problem} ({encoder.summary()}). Check its units. {remedy}")
    if share > 0.025:
        warn(f"{problem} ({encoder.summary()}), so the indices rest on extrapolation. {remedy}")


def input_quantiles(
    space: InputSpace, bounds: Bounds | None, distributions: Mapping[str, Any] | None
) -> list[Quantile]:
    """The quantile function of each input, from uniform numbers to its values."""
    region = space.restricted(bounds)
    quantiles: list[Quantile] = [encoder.quantile for encoder in region.encoders]
    if not isinstance(distributions, Mapping | None):
        raise OptionError(
            "distributions must map inputs to distributions, such as {'k': stats.norm(1, 0.2)}."
        )
    for name, given in (distributions or {}).items():
        if name not in space.names:
            raise OptionError(
                f"distributions names {name!r}, which is no input.{suggestion(name, space.names)} "
                f"Inputs: {listing(space.names, 20)}."
            )
        i = space.names.index(name)
        if not space.used[i]:
            raise OptionError(f"{name!r} has one value in every run, so its effect is unknown.")
        encoder = region.encoders[i]
        bounded = name in (bounds or {})
        distribution = read_distribution("distribution", name, given, encoder)
        if isinstance(distribution, Probabilities):
            quantiles[i] = _tabulated(name, encoder, distribution, bounded)
        else:
            quantiles[i] = _truncated(name, encoder, distribution, bounded)
        if not bounded:
            _check_reach(name, space.encoders[i], quantiles[i])
    return quantiles


def _pick_freeze(quantiles: list[Quantile], power: int, rngs: list[np.random.Generator]) -> Floats:
    """The pick-freeze points, as (2 + input, sample, point, input).

    They are two sets, then the first with each input of the second.
    """
    count = len(quantiles)
    levels = np.array([qmc.Sobol(2 * count, seed=rng).random_base2(power) for rng in rngs])
    values = np.stack([quantiles[i % count](levels[..., i]) for i in range(2 * count)], axis=-1)
    first = values[..., :count]
    second = values[..., count:]
    mixed = [np.where(swapped, second, first) for swapped in np.eye(count, dtype=bool)]
    return np.array([first, second, *mixed])


def sample_points(
    quantiles: list[Quantile], n: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw many points for the mean, and a set small enough for joint draws."""
    many = _pick_freeze(quantiles, int(np.ceil(np.log2(n / REPEATS))), rng.spawn(REPEATS))
    power = max(int(np.log2(_DRAWN_POINTS / (len(quantiles) + 2))), 4)
    return many, _pick_freeze(quantiles, power, rng.spawn(1))[:, 0]


def _errors(item: tuple[Model, np.random.Generator], x: Floats) -> Floats:
    model, rng = item
    return model.joint_errors(x, DRAWS, rng)


def standardised_errors(
    model: Model, x: Floats, sd: Floats, shares: Floats, rng: np.random.Generator
) -> Floats:
    """Joint draws of each column's error at ``x``, over its ``sd``, as (draw, point, column).

    A joint draw costs far more than a prediction. So columns with a minor share of the error take
    other draws of the last major one. A method without joint draws gets independent errors.
    """
    x, first, inverse = np.unique(x, axis=0, return_index=True, return_inverse=True)
    out = np.empty((DRAWS, len(x), model.width))
    order = np.argsort(-shares * np.mean(sd**2, axis=0), kind="stable")
    major = order[:_OWN_DRAWS]
    if not model.is_joint:
        return rng.standard_normal(out.shape)[:, inverse.ravel()]
    items = list(zip(map(model.column, major.tolist()), rng.spawn(len(major)), strict=True))
    for k, errors in zip(major, run(_errors, items, x, name="Drawing errors"), strict=True):
        out[..., k] = errors.T / np.maximum(sd[first, k], 1e-300)
    for shift, k in enumerate(order[_OWN_DRAWS:], 1):
        signs = rng.choice([-1.0, 1.0], (DRAWS, 1))
        out[..., k] = signs * np.roll(out[..., major[-1]], shift, axis=0)
    return out[:, inverse.ravel()]
