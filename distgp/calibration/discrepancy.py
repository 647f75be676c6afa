"""The simulator's bias: a few functions over the cells, each with a GP over the experiments.

As in Hutchings et al., section 4.2, the GPs are fitted afresh to the residuals at each value of the
parameters. Their nugget, and a lengthscale for each controlled input, are averaged over a grid,
which keeps the posterior smooth.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from distgp.calibration.error_covariance import check_observed
from distgp.calibration.interpolation import as_numbers
from distgp.encoding.cells import on_cells
from distgp.encoding.outputs import Output
from distgp.errors import DataError, OptionError, check_choice, listing
from distgp.types import Floats

LENGTHSCALES = np.geomspace(0.15, 3.0, 6)
NUGGETS = np.geomspace(1e-6, 1.0, 7)
MAX_EXPERIMENTS = 1000
_INACTIVE = 30.0
"""The lengthscale of an input that makes no difference."""
_MOST_SETS = 64
_MOST_WORK = 3_000_000
"""The limit on a likelihood's cost: sets of lengthscales times the square of the experiments."""

Choice: TypeAlias = str | xr.DataArray | None
Discrepancy: TypeAlias = Choice | Mapping[str, Choice]


def choice_by_output(discrepancy: Discrepancy, names: list[str]) -> dict[str, Choice]:
    if not isinstance(discrepancy, Mapping):
        return dict.fromkeys(names, discrepancy)
    check_observed("discrepancy", discrepancy, names)
    return {name: discrepancy.get(name) for name in names}


def basis_functions(output: Output, choice: Choice) -> Floats:
    """The discrepancy's basis (function, *cells), perhaps as a broadcast view."""
    sizes = dict(zip(output.dims, output.shape, strict=True))
    if isinstance(choice, xr.DataArray):
        extra = [dim for dim in choice.dims if dim not in sizes]
        if len(extra) != 1:
            raise OptionError(
                f"A discrepancy basis for {output.name!r} needs one dimension that counts its "
                f"functions, beside {listing(sizes)}. This one lies along {listing(choice.dims)}."
            )
        variable = on_cells(choice, output.coords, sizes, "The discrepancy basis").variable
        shape = {extra[0]: choice.sizes[extra[0]]} | sizes
        values: Floats = variable.fillna(0.0).set_dims(shape).values
        if not np.isfinite(values).all():
            raise DataError("The discrepancy basis holds infinite values.")
        return values
    if choice is None:
        return np.empty((0, *output.shape))
    check_choice("discrepancy", choice, ("constant", "linear"))
    basis = [xr.Variable((), 1.0)]
    for dim, size in sizes.items() if choice == "linear" else ():
        axis = output.coords[dim].values if dim in output.coords else np.arange(size)
        if size > 1 and (numeric := as_numbers(axis, axis, dim)):
            basis.append(xr.Variable(dim, (numeric[0] - numeric[0].mean()) / numeric[0].std()))
    return np.array([variable.set_dims(sizes).values for variable in basis])


def lengthscale_sets(x: Floats) -> Floats:
    """The sets of lengthscales to average over, as (set, controlled input).

    Equal lengthscales come first, then each input alone, then an even spread.
    """
    experiments, inputs = x.shape
    equal = np.outer(LENGTHSCALES, np.ones(inputs))
    varying = np.flatnonzero(np.ptp(x, axis=0) > 0)
    if len(varying) < 2:
        return equal
    alone = [
        np.where(np.eye(len(varying)), length, _INACTIVE) for length in LENGTHSCALES[[2, 0, 4]]
    ]
    levels = qmc.Sobol(len(varying), seed=0).random(_MOST_SETS)
    spread = LENGTHSCALES[0] * (_INACTIVE / LENGTHSCALES[0]) ** levels
    own = np.concatenate([*alone, spread])
    # The experiments say nothing of an input that they share, so it varies as fast as any.
    unequal = np.outer(own.min(axis=1), np.ones(inputs))
    unequal[:, varying] = own
    count = np.clip(_MOST_WORK // experiments**2, len(equal), _MOST_SETS)
    return np.concatenate([equal, unequal])[:count]


class Smoother(NamedTuple):
    """The eigendecomposition of the experiments' correlations, at each set of lengthscales."""

    x: Floats
    """The experiments' settings, as (experiment, controlled input), in the unit box."""
    lengthscales: Floats
    """The lengthscales, as (set, controlled input)."""
    values: Floats
    """The eigenvalues of the correlations, as (set, eigenvalue)."""
    vectors: Floats
    """The eigenvectors of the correlations, as (set, experiment, eigenvalue)."""

    @staticmethod
    def of(x: Floats) -> Smoother:
        if len(x) > MAX_EXPERIMENTS:
            raise OptionError(
                f"A discrepancy takes up to {MAX_EXPERIMENTS:,} experiments, and there are "
                f"{len(x):,}. Thin them, or round their controlled inputs."
            )
        lengthscales = lengthscale_sets(x)
        values, vectors = np.linalg.eigh(_correlations(x, x, lengthscales))
        return Smoother(x, lengthscales, np.maximum(values, 0.0), vectors)

    def log_dets(self) -> Floats:
        return np.asarray(np.log(self.values[:, None] + NUGGETS[:, None]).sum(axis=-1))

    def predict(self, weights: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Predict means and variances (point, series) from ``weights`` (series, experiment)."""
        rotated = weights @ self.vectors
        inverse = 1 / (self.values[:, None] + NUGGETS[:, None])
        psi = np.einsum("gsm,ghm->ghs", rotated**2, inverse) + 1e-300
        posterior = -0.5 * (self.log_dets()[..., None] + len(self.x) * np.log(psi))
        posterior = np.exp(posterior - posterior.max(axis=(0, 1)))
        posterior /= posterior.sum(axis=(0, 1))
        mean = np.zeros((len(x), len(weights)))
        variance = np.zeros(mean.shape)
        for g, vectors in enumerate(self.vectors):
            cross = _correlations(x, self.x, self.lengthscales[[g]])[0] @ vectors
            mean += cross @ (rotated[g] * (posterior[g].T @ inverse[g])).T
            unexplained = np.maximum(1 - cross**2 @ inverse[g].T, 0.0)
            variance += unexplained @ (posterior[g] * psi[g] / len(self.x))
        return mean, variance


def _correlations(a: Floats, b: Floats, lengthscales: Floats) -> Floats:
    """The correlations between two lists of points at each set of lengthscales, as (set, a, b)."""
    if not a.shape[1]:
        return np.ones((len(lengthscales), len(a), len(b)))
    r2 = np.array([cdist(a / lengths, b / lengths, "sqeuclidean") for lengths in lengthscales])
    return np.asarray(np.exp(-r2 / a.shape[1]))
