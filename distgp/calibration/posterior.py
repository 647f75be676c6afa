"""Calibration, and its result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from distgp.blocks.tasks import run, serial_blas
from distgp.calibration import importance, smc
from distgp.calibration.checks import warn_of_bounds, warn_of_misfit
from distgp.calibration.density import Density
from distgp.calibration.discrepancy import Discrepancy
from distgp.calibration.error_covariance import ErrorCovariance
from distgp.calibration.mode import find_mode
from distgp.calibration.prediction import calibrated_prediction
from distgp.calibration.priors import Distribution
from distgp.calibration.problem import Setup, set_up
from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.notebook import Section, html_table
from distgp.errors import check_count, warn
from distgp.io.names import renamed, zarr_name
from distgp.mixing import effective_size, poor_mixing, r_hat
from distgp.types import DataLike, Floats

_PREDICTED_DRAWS = 100


class Calibration:
    """The values of the parameters that agree with measurements.

    `calibrate` makes one that holds draws from the posterior, and `calibrate_map` one that holds
    only the most probable values. Printing it, or showing it in a notebook, gives its `summary`.

    Examples
    --------
    >>> import numpy as np
    >>> import distgp
    >>> k = np.linspace(0, 1, 12)
    >>> emu = distgp.fit({"k": k, "y": k + k**2}, inputs="k")
    >>> result = distgp.calibrate(emu, {"y": 0.75, "y_sd": 0.02}, parameters="k")
    >>> result.summary()["mean"].sel(parameter="k").round(2).item()
    0.5
    """

    def __init__(
        self, emulator: Emulator, setup: Setup, states: Floats, stats: dict[str, Floats]
    ) -> None:
        self._emulator = emulator
        self._setup = setup
        self._states = states
        self._stats = stats

    @cached_property
    def trace(self) -> xr.DataTree:
        """Every draw, in the layout that ArviZ reads.

        Returns
        -------
        DataTree
            It has three groups. The first two lie along "chain" and "draw".

            - ``posterior``: each parameter, and each estimated ``<output>_sd``, in physical units.
            - ``sample_stats``: ``log_density``, and from `calibrate` also ``acceptance_rate``.
            - ``observed_data``: the measurements of each output, as a flat array.

        Examples
        --------
        >>> import numpy as np
        >>> import distgp
        >>> k = np.linspace(0, 1, 12)
        >>> emu = distgp.fit({"k": k, "y": k + k**2}, inputs="k")
        >>> result = distgp.calibrate(emu, {"y": 0.75, "y_sd": 0.02}, parameters="k")
        >>> dict(result.trace["posterior"]["k"].sizes)
        {'chain': 4, 'draw': 1000}
        """
        setup = self._setup
        dims = ("chain", "draw")
        box = setup.fitted.inputs
        measured = setup.observations.measured
        attrs = dict(zip(box.names, box.attrs, strict=True))
        for m in measured:
            attrs[f"{m.output.name}_sd"] = {k: v for k, v in m.output.attrs.items() if k == "units"}
        coords = {dim: np.arange(size) for dim, size in zip(dims, self._states.shape, strict=False)}
        draws = setup.labelled(self._states)
        posterior = xr.Dataset({name: (dims, draws[name], attrs[name]) for name in draws}, coords)
        stats = xr.Dataset({name: (dims, values) for name, values in self._stats.items()}, coords)
        observed = {m.output.name: (f"{m.output.name}_dim_0", m.values) for m in measured}
        groups = {
            "posterior": posterior,
            "sample_stats": stats,
            "observed_data": xr.Dataset(observed),
        }
        return xr.DataTree.from_dict({k: renamed(v, zarr_name)[0] for k, v in groups.items()})

    def summary(self) -> xr.Dataset:
        """Summarise the posterior of each parameter, and how well the chains have mixed.

        Returns
        -------
        Dataset
            These variables lie along "parameter". For the result of `calibrate_map`, ``mean`` is
            the most probable value and the others are NaN.

            - ``mean`` and ``sd``, in the parameter's units.
            - ``lower`` and ``upper``: the ends of the central 95% interval.
            - ``ess``: the effective sample size, which is the number of independent draws that the
              chains are worth. It should be over 100.
            - ``r_hat``: how much the chains disagree. It should be under 1.05.

            An estimated noise has a row named ``<output>_sd``. A category has a row for each level,
            whose ``mean`` is its probability.

        Examples
        --------
        >>> import numpy as np
        >>> import distgp
        >>> k = np.linspace(0, 1, 12)
        >>> emu = distgp.fit({"k": k, "y": k + k**2}, inputs="k")
        >>> result = distgp.calibrate(emu, {"y": 0.75, "y_sd": 0.02}, parameters="k")
        >>> row = result.summary().to_dataframe().loc["k"]
        >>> row[["mean", "lower", "upper"]].round(2).to_dict()
        {'mean': 0.5, 'lower': 0.48, 'upper': 0.52}
        """
        draws = self._setup.numeric(self._states)
        rows = [
            [x.mean(), x.std(), *np.quantile(x, [0.025, 0.975]), effective_size(x), r_hat(x)]
            for x in draws.values()
        ]
        table = np.array(rows).T
        if self._states[..., 0].size == 1:  # A mode says nothing of the spread.
            table[1:] = np.nan
        names = "mean", "sd", "lower", "upper", "ess", "r_hat"
        variables = {name: ("parameter", row) for name, row in zip(names, table, strict=True)}
        return xr.Dataset(variables, {"parameter": list(draws)})

    @property
    def _title(self) -> str:
        chains, draws = self._states.shape[:2]
        if chains * draws == 1:
            return "distgp.Calibration: the posterior's mode"
        return f"distgp.Calibration: {chains} chain{'s' * (chains > 1)} of {draws:,} draws"

    def _table(self) -> pd.DataFrame:
        return self.summary().to_dataframe().dropna(axis=1, how="all")

    def __repr__(self) -> str:
        text = self._table().to_string(float_format="{:.4g}".format, index_names=False)
        return f"<{self._title}>\n{text}"

    def _repr_html_(self) -> str:
        table = self._table()
        rows = [[name, *map("{:.4g}".format, row)] for name, *row in table.itertuples()]
        return html_table(self._title, [Section(["parameter", *table.columns], rows)], "right")

    @cached_property
    def _prediction_states(self) -> tuple[Floats, Floats | None]:
        """Some evenly spaced states, and the residuals' weights at each."""
        flat = self._states.reshape(-1, self._states.shape[-1])
        states = flat[np.unique(np.linspace(0, len(flat) - 1, _PREDICTED_DRAWS).astype(int))]
        if not any(self._setup.smoothers):
            return states, None
        with serial_blas:
            density = Density(self._setup.problem)
            return states, np.array([density.residual_weights(state) for state in states])

    def predict(
        self,
        points: DataLike | None = None,
        *,
        discrepancy: bool = True,
        noise: bool = True,
        quantiles: float | Sequence[float] | None = None,
    ) -> xr.Dataset:
        """Predict the real system, allowing for what is not known about the parameters.

        The prediction is a mixture over 100 draws of the parameters. Its standard deviation
        includes their uncertainty and the emulator's error.

        Parameters
        ----------
        points : Dataset or DataFrame or mapping or path, optional
            The values of the inputs that are not parameters, as for `Emulator.predict`. Leave it
            out if every input is a parameter.
        discrepancy : bool, default True
            Whether to add the simulator's bias and its uncertainty, if a ``discrepancy`` was
            estimated.
        noise : bool, default True
            Whether the standard deviation includes the noise of a new measurement.
        quantiles : float or list of float, optional
            The probabilities of any quantiles to give, such as ``[0.05, 0.95]``.

        Returns
        -------
        Dataset
            For each output ``y``, the mean ``y``, ``y_sd`` and any ``y_quantile``; and
            ``extrapolated``. Dimensions and units are as in `Emulator.predict`.

        Examples
        --------
        One measurement at ``a = 0.5`` fixes ``b``, and so predicts the output at other values of
        ``a``.

        >>> import distgp
        >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 20)
        >>> emu = distgp.fit(runs.assign(y=3 * runs.a + runs.b**2), inputs=["a", "b"])
        >>> result = distgp.calibrate(emu, {"a": 0.5, "y": 2.0, "y_sd": 0.02}, parameters="b")
        >>> result.predict({"a": [0.2, 0.8]}).y.values.round(1)
        array([1.1, 2.9])
        """
        states, weights = self._prediction_states
        weights = weights if discrepancy else None
        return calibrated_prediction(
            self._emulator, self._setup, states, weights, points, noise, quantiles
        )


def _check(setup: Setup, states: Floats, densities: Floats) -> None:
    best = states[np.unravel_index(np.argmax(densities), densities.shape)]
    with serial_blas:
        warn_of_misfit(setup, best)
        warn_of_bounds(setup, states, best)


def calibrate(
    emulator: Emulator,
    observed: DataLike,
    *,
    parameters: str | Sequence[str],
    discrepancy: Discrepancy = None,
    priors: Mapping[str, Distribution] | None = None,
    error_covariance: ErrorCovariance = None,
    outside: str = "refuse",
    draws: int = 1000,
    burn: int | None = None,
    thin: int | None = None,
    chains: int = 4,
    seed: int = 0,
) -> Calibration:
    """Learn some of the simulator's inputs from measurements of its outputs.

    The inputs to learn are the *parameters*. The result holds draws from their posterior
    distribution, which allows for the errors of the measurements and of the emulator.

    Parameters
    ----------
    emulator : Emulator
        An emulator of the simulator.
    observed : Dataset or DataFrame or mapping or path
        The measurements of some outputs, with the values of the inputs that are not parameters. A
        field may be measured anywhere within its grid, and NaN is a gap. A variable ``<output>_sd``
        gives the standard deviation of the noise, which is otherwise estimated.
    parameters : str or list of str
        The inputs to learn.
    discrepancy : str or DataArray or mapping, optional
        The shape of the simulator's bias over a field's cells: ``"constant"``, ``"linear"``, or a
        DataArray of basis functions. A mapping gives one for each output. By default, the simulator
        is taken to have no bias.
    priors : mapping, optional
        For some parameters, or an estimated ``<output>_sd``: a distribution of ``scipy.stats``,
        such as ``stats.norm(1, 0.2)`` or ``stats.Normal(mu=1, sigma=0.2)``. A category takes a
        mapping from levels to probabilities, and a whole number takes such a mapping or a discrete
        distribution too. A parameter always stays within the span of the runs. By default, it is
        uniform there, or uniform in its logarithm if it is modelled on that scale.
    error_covariance : mapping, optional
        For some outputs, the covariance of the errors of measurement and model. A matrix has a row
        for each measurement, in the order of ``values.ravel()``. A DataArray lies along some
        dimensions of the measurements and a twin of each, and errors are independent along the
        others. Any ``<output>_sd`` adds to its diagonal, and no noise is estimated. By default,
        errors are independent.
    outside : str, default "refuse"
        What to do with measurements outside what was simulated: ``"refuse"`` or ``"drop"`` them.
    draws : int, default 1000
        The number of draws that each chain keeps.
    burn : int, optional
        The number of states that each chain discards first. By default, as many as ``draws``.
    thin : int, optional
        The number of states that a chain visits for each draw. By default, it goes on until the
        draws have mixed.
    chains : int, default 4
        The number of chains.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    Calibration
        Print it for each parameter's mean and interval, or use it to predict the real system.

    Raises
    ------
    DataError
        If the observations lack an input that is not a parameter, hold no output, or lie outside
        what was simulated.
    OptionError
        If an option is not valid, or if a prior has no weight within the span of the runs.

    Warns
    -----
    DistGPWarning
        If the chains mix poorly, if the posterior presses on a bound, or if even the best
        parameters miss the measurements.

    Examples
    --------
    The simulator is $y = k + k^2$, and $y$ is measured as 0.75 ± 0.02.

    >>> import numpy as np
    >>> import distgp
    >>> k = np.linspace(0, 1, 12)
    >>> emu = distgp.fit({"k": k, "y": k + k**2}, inputs="k")
    >>> result = distgp.calibrate(emu, {"y": 0.75, "y_sd": 0.02}, parameters="k")
    >>> result.summary()[["mean", "sd"]].to_dataframe().loc["k"].round(2).to_dict()
    {'mean': 0.5, 'sd': 0.01}
    """
    draws = check_count("draws", draws, 4)
    chains = check_count("chains", chains)
    burn = draws if burn is None else check_count("burn", burn, 0)
    seeds = np.random.SeedSequence(check_count("seed", seed, 0)).spawn(chains)
    with serial_blas:
        setup = set_up(
            state_of(emulator), observed, parameters, discrepancy, priors, outside, error_covariance
        )
    thin = thin if thin is None else check_count("thin", thin)
    problem = setup.problem
    with serial_blas:
        smooth = not any(problem.parameters.discrete)
        sampled = importance.sample(problem, seeds, draws, burn, thin) if smooth else None
    sampled = sampled or run(smc.run_population, seeds, problem, draws, burn, thin, name="Sampling")
    states = np.array([chain.states for chain in sampled])
    densities = np.array([chain.densities for chain in sampled])
    rates = np.array([chain.acceptance for chain in sampled])
    varying = {name: values for name, values in setup.physical(states).items() if np.ptp(values)}
    if varying and (fault := poor_mixing(varying, 1.05, 100)):
        warn(f"{fault} Raise draws or thin, and look at the trace for several modes.")
    _check(setup, states, densities)
    stats = {"log_density": densities, "acceptance_rate": np.repeat(rates[:, None], draws, axis=1)}
    return Calibration(emulator, setup, states, stats)


def calibrate_map(
    emulator: Emulator,
    observed: DataLike,
    *,
    parameters: str | Sequence[str],
    discrepancy: Discrepancy = None,
    priors: Mapping[str, Distribution] | None = None,
    error_covariance: ErrorCovariance = None,
    outside: str = "refuse",
    starts: int = 8,
    seed: int = 0,
) -> Calibration:
    """Find the most probable values of the parameters: the maximum a posteriori (MAP) estimate.

    It is quicker than `calibrate`. The result is a single point, so its predictions do not include
    parameter uncertainty.

    Parameters
    ----------
    emulator : Emulator
        An emulator of the simulator.
    observed : Dataset or DataFrame or mapping or path
        The measurements, with the inputs that are not parameters, as for `calibrate`.
    parameters : str or list of str
        The inputs to learn.
    discrepancy : str or DataArray or mapping, optional
        The shape of the simulator's bias, as for `calibrate`. By default, there is none.
    priors : mapping, optional
        Distributions by name, as for `calibrate`. By default, parameters are uniform.
    error_covariance : mapping, optional
        The covariance of some outputs' errors, as for `calibrate`. By default, they are
        independent.
    outside : str, default "refuse"
        What to do with measurements outside what was simulated: ``"refuse"`` or ``"drop"`` them.
    starts : int, default 8
        The number of searches from different points. The best result is kept.
    seed : int, default 0
        The seed of the starting points.

    Returns
    -------
    Calibration
        It has one chain of one draw. The values are the ``mean`` of its summary.

    Raises
    ------
    DataError
        If the observations cannot be used, as in `calibrate`.
    OptionError
        If an option is not valid, or if a prior has no weight within the span of the runs.

    Warns
    -----
    DistGPWarning
        If the values lie on a bound, or miss the measurements.

    Examples
    --------
    >>> import numpy as np
    >>> import distgp
    >>> k = np.linspace(0, 1, 12)
    >>> emu = distgp.fit({"k": k, "y": k + k**2}, inputs="k")
    >>> best = distgp.calibrate_map(emu, {"y": 0.75, "y_sd": 0.02}, parameters="k")
    >>> best.summary()["mean"].sel(parameter="k").round(2).item()
    0.5
    """
    root_seed = np.random.SeedSequence(check_count("seed", seed, 0))
    seeds = root_seed.spawn(check_count("starts", starts))
    with serial_blas:
        setup = set_up(
            state_of(emulator), observed, parameters, discrepancy, priors, outside, error_covariance
        )
    _, state, density = find_mode(setup.problem, seeds)
    _check(setup, state[None, None], np.array([[density]]))
    return Calibration(emulator, setup, state[None, None], {"log_density": np.array([[density]])})
