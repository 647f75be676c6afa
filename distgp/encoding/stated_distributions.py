"""The distributions that a user states for inputs: as priors, or for Sobol indices."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from distgp.encoding.categories import level_numbers
from distgp.encoding.encoders import CategoryEncoder, InputEncoder
from distgp.errors import OptionError
from distgp.types import Floats


class Probabilities(NamedTuple):
    """Some values, or the numbers of some levels, and their masses, which need not sum to one."""

    values: Floats
    masses: Floats

    @property
    def discrete(self) -> bool:
        return True

    def mass(self, values: Floats) -> Floats:
        by_value = dict(zip(self.values.tolist(), self.masses, strict=True))
        return np.array([by_value.get(value, 0.0) for value in values.tolist()])


class ScipyDistribution(NamedTuple):
    """A distribution of ``scipy.stats``, under one set of names for its older and newer styles."""

    given: Any

    @property
    def _newer_style(self) -> bool:
        return hasattr(self.given, "icdf")

    @property
    def discrete(self) -> bool:
        if not self._newer_style:
            return hasattr(self.given, "pmf")
        # These all have a pmf, which recurses for ever on a truncated one in scipy 1.17. Their base
        # class tells, but is not exported.
        return any(base.__name__ == "DiscreteDistribution" for base in type(self.given).__mro__)

    def quantile(self, levels: Any) -> Any:
        return (self.given.icdf if self._newer_style else self.given.ppf)(levels)

    def cdf(self, values: Floats) -> Floats:
        # The newer style interpolates a discrete distribution between the whole numbers.
        return self.given.cdf(np.floor(values) if self._newer_style and self.discrete else values)

    def mass(self, values: Floats) -> Floats:
        return self.given.pmf(values)

    def log_density(self, values: Floats) -> Floats:
        return self.given.logpdf(values)


def _read_probabilities(
    subject: str, name: str, table: Any, encoder: InputEncoder | None
) -> Probabilities:
    category = isinstance(encoder, CategoryEncoder)
    refusal = OptionError(
        f"{subject} must map its {'levels' if category else 'values'} to probabilities; not "
        f"{table!r}."
    )
    if not isinstance(table, Mapping):
        raise refusal
    keys: Any = list(table)
    if isinstance(encoder, CategoryEncoder):
        keys = level_numbers(np.array(keys, object), encoder.levels, name, "its probabilities")
    try:
        values, masses = np.array([keys, list(table.values())], float)
    except (TypeError, ValueError):
        raise refusal from None
    if not (np.isfinite(values + masses).all() and (masses >= 0).all()):
        raise refusal
    return Probabilities(values, masses)


def _is_family(given: Any) -> bool:
    """Whether a distribution lacks its parameters, as ``stats.norm`` and ``stats.Normal`` do."""
    from_data = isinstance(given, stats.rv_histogram) or hasattr(given, "xk")
    return isinstance(given, type) or (hasattr(given, "freeze") and not from_data)


def read_distribution(
    role: str, name: str, given: Any, encoder: InputEncoder | None = None
) -> Probabilities | ScipyDistribution:
    """Check what was given for ``name``. Messages call it by its ``role``, such as "prior"."""
    subject = f"The {role} of {name!r}"
    if isinstance(given, Mapping) or isinstance(encoder, CategoryEncoder):
        return _read_probabilities(subject, name, given, encoder)
    if _is_family(given) or not (hasattr(given, "ppf") or hasattr(given, "icdf")):
        raise OptionError(
            f"{subject} must be a frozen distribution of scipy.stats, such as stats.norm(1, 0.2) "
            f"or stats.Normal(mu=1, sigma=0.2), or map values to probabilities; not {given!r}."
        )
    distribution = ScipyDistribution(given)
    median = distribution.quantile(0.5)
    if np.ndim(median):
        raise OptionError(f"{subject} holds several distributions. Give it one.")
    if not np.isfinite(median):
        raise OptionError(f"{subject} has no median. Check its arguments.")
    return distribution
