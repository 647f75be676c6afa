"""Sobol indices of an emulator's outputs."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from distgp.blocks.tasks import serial_blas
from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.predict import Predictor
from distgp.encoding.fields.field import FieldOutput, matrix_root
from distgp.encoding.outputs import Output
from distgp.encoding.scalar import ScalarOutput
from distgp.errors import DataError, check_count, check_level, listing
from distgp.io.ensemble import coordinates
from distgp.models.concatenated import map_columns
from distgp.models.model import Model
from distgp.sensitivity.estimators import Variances, indices
from distgp.sensitivity.fields import field_indices
from distgp.sensitivity.samples import input_quantiles, sample_points, standardised_errors
from distgp.types import Bounds, DuckArray, Floats
from distgp.validation.moments import MEAN, VARIANCE

_KINDS = ("first_order", "total_order")


def _mean(model: Model, x: Floats) -> Floats:
    return model.mean(x)


def _means(predictor: Predictor, output: Output, points: Floats) -> Floats:
    """The predicted means, as (..., column), without the cost of variances if a method allows."""
    x = predictor.state.inputs.encode(points.reshape(-1, points.shape[-1]))
    means = map_columns(_mean, predictor.state.model(output), x, "Predicting")
    return means.reshape(*points.shape[:-1], output.width)


def _drawn(
    predictor: Predictor, output: Output, points: Floats, rng: np.random.Generator
) -> Floats:
    """The columns' means, then joint draws of them, as (2 + input, 1 + draw, point, column)."""
    state = predictor.state
    values = points.reshape(-1, points.shape[-1])
    moments = predictor.moments(output, values)
    sd = np.sqrt(moments[:, VARIANCE])
    x = state.inputs.encode(values)
    errors = standardised_errors(state.model(output), x, sd, output.explained, rng)
    errors = errors @ matrix_root(output.correlation)
    drawn = np.concatenate([moments[None, :, MEAN], moments[:, MEAN] + sd * errors])
    return drawn.reshape(len(drawn), *points.shape[:-1], output.width).swapaxes(0, 1)


def _scalar_indices(
    predictor: Predictor, output: ScalarOutput, points: Floats, drawn: Floats, level: float
) -> Floats:
    if not output.width:
        return np.full(6 * points.shape[-1], np.nan)
    if output.transform.is_identity:
        means = _means(predictor, output, points)
    else:
        # In the units of the column, where squares cannot overflow.
        unit = output.scale * output.slope
        means = (predictor.distribution(output, points).mean - output.average) / unit
        means = means[..., None]
        drawn = (output.transform.inverse(output.location(drawn)) - output.average)[
            ..., None
        ] / unit
    return indices(Variances.of(means, drawn).summed(np.ones((1, 1))), 0.0, level).ravel()


def _variables(
    prefix: str, dims: tuple[str, ...], found: DuckArray, inputs: int
) -> dict[str, xr.Variable]:
    """Make labelled variables from the flattened rows of `indices`, followed by ``dims``."""
    variables = {}
    for k, kind in enumerate(_KINDS):
        index, *bounds = (found[(2 * part + k) * inputs :][:inputs] for part in range(3))
        variables[prefix + kind] = xr.Variable(("input", *dims), index)
        interval = np.stack(bounds, axis=-1)
        variables[f"{prefix}{kind}_interval"] = xr.Variable(("input", *dims, "bound"), interval)
    return variables


def sobol(
    emulator: Emulator,
    *,
    bounds: Bounds | None = None,
    distributions: Mapping[str, Any] | None = None,
    n: int = 8192,
    level: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    r"""Find the share of each output's variance that each input explains: its Sobol indices.

    The first-order index $S_i$ is the share of input $i$ alone. The total index $T_i$ also counts
    its interactions with the other inputs, $x_{-i}$.

    $$
    S_i = \frac{\mathrm{Var}\,\mathrm{E}[y \mid x_i]}{\mathrm{Var}\,y},
    \qquad T_i = \frac{\mathrm{E}\,\mathrm{Var}[y \mid x_{-i}]}{\mathrm{Var}\,y}
    $$

    The inputs are independent. By default, each is uniform over its span in the runs, or over its
    logarithm, its whole numbers or its levels.

    Parameters
    ----------
    emulator : Emulator
        An emulator of the simulator.
    bounds : mapping, optional
        For some inputs: another ``(low, high)``, a list of levels, or one fixed value.
    distributions : mapping, optional
        For some inputs: a distribution of ``scipy.stats``, such as ``stats.norm(1, 0.2)`` or
        ``stats.Normal(mu=1, sigma=0.2)``, or a mapping from values or levels to probabilities. It
        is cut to the input's ``bounds``, if it has any.
    n : int, default 8192
        The size of the base sample. About ``n * (inputs + 2)`` points are predicted.
    level : float, default 0.95
        The probability of the intervals.
    seed : int, default 0
        The seed of the sample.

    Returns
    -------
    Dataset
        The indices are those of the emulator's mean, and have no units.

        - ``first_order`` and ``total_order``, along "output" and "input". For a field, these are
          shares of its variance over all cells.
        - ``<field>_first_order`` and ``<field>_total_order``, along "input" and the field's cells.
        - For each of those, an ``_interval`` along "bound" too. It is for the simulator's own
          index, and allows for the errors of the emulator and of sampling.

    Raises
    ------
    OptionError
        If an option is not valid, or if over half of a distribution lies outside the runs.

    Warns
    -----
    DistGPWarning
        If over 2.5% of a distribution lies outside the runs.

    Examples
    --------
    In a sum, an input with twice the spread explains four times the variance.

    >>> from scipy import stats
    >>> import distgp
    >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 30)
    >>> emu = distgp.fit(runs.assign(y=runs.a + runs.b), inputs=["a", "b"])
    >>> spreads = {"a": stats.uniform(0.2, 0.6), "b": stats.uniform(0.2, 0.3)}
    >>> distgp.sobol(emu, distributions=spreads).first_order.sel(output="y").values.round(2)
    array([0.8, 0.2])
    """
    state = state_of(emulator)
    level = check_level(level)
    quantiles = input_quantiles(state.inputs, bounds, distributions)
    cell_names = {name for o in state.outputs for name in (*o.dims, *o.coords)}
    if clashes := {"output", "input", "bound"} & cell_names:
        raise DataError(
            f"A field lies along {listing(clashes)}, a name that the indices need. Rename it."
        )
    rng = np.random.default_rng(check_count("seed", seed, 0))
    many, few = sample_points(quantiles, check_count("n", n, 16, 2**22), rng)
    predictor = emulator._predictor
    overall = []
    by_cell: dict[str, xr.Variable] = {}
    cells: dict[Hashable, xr.Variable] = {}
    for output in state.outputs:
        with serial_blas:
            drawn = _drawn(predictor, output, few, rng)
            if isinstance(output, ScalarOutput):
                overall.append(_scalar_indices(predictor, output, many, drawn, level))
                continue
            assert isinstance(output, FieldOutput)
            summed, found = field_indices(output, _means(predictor, output, many), drawn, level)
        overall.append(summed)
        by_cell |= _variables(f"{output.name}_", output.dims, found, len(quantiles))
        cells |= {name: c.variable for name, c in output.coords.items()}
    summary = _variables("", ("output",), np.transpose(overall), len(quantiles))
    variables = {name: v.transpose("output", ...) for name, v in summary.items()} | by_cell
    labels = {"output": emulator.outputs, "input": emulator.inputs, "bound": ["lower", "upper"]}
    return xr.Dataset(variables, coordinates(cells), {"level": level}).assign_coords(labels)
