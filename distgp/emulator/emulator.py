"""The fitted emulator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.storage import ArrayStore, MemoryArrayStore
from distgp.blocks.tasks import serial_blas
from distgp.emulator import chains, summary
from distgp.emulator.covariance import covariances
from distgp.emulator.diagnose import all_findings
from distgp.emulator.draws import joint_draws
from distgp.emulator.findings import Finding
from distgp.emulator.gradient import gradients
from distgp.emulator.locality import lengthscales, localized_state
from distgp.emulator.notebook import emulator_html
from distgp.emulator.predict import Predictor
from distgp.emulator.score import (
    cross_validation,
    hold_out_text,
    on_test_runs,
    score_table,
    seen_share,
    splitter_for,
)
from distgp.emulator.splitting import Groups
from distgp.emulator.state import EmulatorState
from distgp.emulator.text import as_text
from distgp.emulator.update import update_state
from distgp.encoding import results
from distgp.encoding.inputs import Points
from distgp.encoding.outputs import HeldOutRuns
from distgp.errors import OptionError, check_count, check_level, warn
from distgp.io.sources import open_source
from distgp.methods.method import Method
from distgp.types import JSON, DataLike, PathLike

if TYPE_CHECKING:
    from distgp.io.location import Location


class Emulator:
    """A fast stand-in for a simulator, which predicts its outputs with error bars.

    `fit` and `load` make one. An emulator never changes: `update` and its like return a new one.
    Printing it shows each input's span and each output's model, and a notebook shows them as a
    table.

    Its methods take *points*, which are values of the inputs. Points are a Dataset, a DataFrame, a
    mapping of arrays or a path. They are matched to the inputs by name and broadcast against each
    other, so a grid of points gives a grid of results. Plain lists lie along "run". A *field* is an
    output with dimensions of its own, such as a curve or a map, and its *cells* are its entries.

    Examples
    --------
    >>> import numpy as np
    >>> import distgp
    >>> length = np.linspace(0.5, 2.0, 12)
    >>> runs = {"length": length, "period": 2 * np.sqrt(length)}
    >>> emu = distgp.fit(runs, inputs="length")
    >>> emu.inputs, emu.outputs
    (['length'], ['period'])
    >>> emu.predict({"length": 1.44}).period.round(2).item()
    2.4
    """

    def __init__(self, state: EmulatorState) -> None:
        self._state = state
        self._predictor = Predictor(state)

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs.

        Returns
        -------
        list of str
            In the order that was given to `fit`.

        Examples
        --------
        >>> import distgp
        >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 20)
        >>> emu = distgp.fit(runs.assign(y=3 * runs.a + runs.b**2), inputs=["a", "b"])
        >>> emu.inputs
        ['a', 'b']
        """
        return list(self._state.inputs.names)

    @property
    def outputs(self) -> list[str]:
        """The names of the outputs.

        Returns
        -------
        list of str
            The scalars, curves and fields that are emulated.

        Examples
        --------
        >>> import distgp
        >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 20)
        >>> emu = distgp.fit(runs.assign(y=3 * runs.a + runs.b**2), inputs=["a", "b"])
        >>> emu.outputs
        ['y']
        """
        return [output.name for output in self._state.outputs]

    @property
    def relevance(self) -> xr.DataArray:
        """How quickly each output varies along each input.

        Relevance is an input's span in the runs, divided by its fitted range: the distance over
        which the output stays correlated. It measures how much detail there is along an input. For
        the share of the variance that an input explains, use `sobol`.

        Returns
        -------
        DataArray
            Along "output" and "input", with no units. It is 0 for an inactive input. For a field,
            it is the root mean square over the components, weighted by their variance.

        Examples
        --------
        >>> import numpy as np
        >>> import distgp
        >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 30)
        >>> emu = distgp.fit(runs.assign(y=np.sin(8 * runs.a) + runs.b), inputs=["a", "b"])
        >>> emu.relevance.sel(output="y").idxmax("input").item()
        'a'
        """
        coords = {"output": self.outputs, "input": self.inputs}
        return xr.DataArray(summary.relevance(self._state), coords, list(coords), "relevance")

    @property
    def basis(self) -> dict[str, xr.Dataset]:
        """The principal components to which each field was reduced.

        A run is ``center`` plus the sum over "component" of its ``weight`` times ``pattern``. If
        the field is transformed, the attribute ``transform`` names the function, and the sum is
        that function of ``(run - origin) / unit + offset``. Those three are attributes too.

        Returns
        -------
        dict of Dataset
            For each field, by name:

            - ``center``, along the cells: the mean of the runs.
            - ``pattern``, along "component" and the cells.
            - ``weight``, along the runs and "component".
            - ``explained_variance``, along "component": its share of the field's variance.
            - ``truncation_sd``, along the cells: the size of what the components leave out.

            ``center``, ``pattern`` and ``truncation_sd`` have the field's units, unless it is
            transformed.

        Examples
        --------
        >>> import distgp
        >>> from distgp.testing import ball_drop
        >>> emu = distgp.fit(ball_drop.runs(30), inputs=["R", "C"], basis=distgp.Basis(rank=2))
        >>> dict(emu.basis["time"].pattern.sizes)
        {'component': 2, 'distance': 25}
        """
        table = self._state.table
        return {field.name: results.basis_dataset(field, table) for field in self._state.fields}

    def describe(self) -> JSON:
        """Describe the options, the fitted models and the provenance, as plain data.

        Returns
        -------
        dict
            `json.dumps` can write it. Its keys are:

            - ``method``, ``options``, ``basis`` and ``seed``: how the emulator was fitted.
            - ``chosen``: why distgp chose that method, or None if you named it.
            - ``runs``: their number.
            - ``inputs``: for each, its span, its kind and its units.
            - ``outputs``: for each, its transform, the relevance of each input, and its ``models``.
              A scalar has one model, and a field has one for each component. A model lists the
              ``candidates`` that were tried.
            - ``provenance``: the source, the time and the versions of the software.

        Examples
        --------
        >>> import numpy as np
        >>> import distgp
        >>> length = np.linspace(0.5, 2.0, 12)
        >>> runs = {"length": length, "period": 2 * np.sqrt(length)}
        >>> emu = distgp.fit(runs, inputs="length")
        >>> description = emu.describe()
        >>> description["method"], description["runs"], description["inputs"]["length"]["high"]
        ('ExactGP', 12, 2.0)
        """
        return summary.describe(self._predictor)

    def __repr__(self) -> str:
        return as_text(self.describe())

    def _repr_html_(self) -> str:
        return emulator_html(self.describe())

    def predict(
        self,
        points: DataLike,
        *,
        quantiles: float | Sequence[float] | None = None,
        noise: bool = True,
    ) -> xr.Dataset:
        """Predict every output at some points, with error bars.

        Each point is predicted on its own. For the uncertainty of anything that combines points or
        cells, use `sample`, `covariance` or `aggregate`.

        Parameters
        ----------
        points : Dataset or DataFrame or mapping or path
            The values of the inputs, in physical units. They are matched by name and broadcast
            against each other, and other variables are ignored. A point with a NaN gives NaN.
        quantiles : float or list of float, optional
            The probabilities of any quantiles to give, such as ``[0.05, 0.95]``.
        noise : bool, default True
            Whether the uncertainty includes the noise of a new run. If not, it is that of the
            simulator's expected value.

        Returns
        -------
        Dataset
            It is lazy if the points are Dask arrays, or if a field is very large. For an output
            ``y``, these variables lie along the points' dimensions and then any of its own, in its
            units:

            - ``y``: the mean.
            - ``y_sd``: the standard deviation.
            - ``y_quantile``: the quantiles, along "quantile" too, if they were asked for.
            - ``y_noise_sd``: the noise alone, for a scalar with known noise or with replicates.

            ``extrapolated``, along the points' dimensions, is True where the error bars are not
            calibrated. That is outside the box of the runs, between the values of a count or a
            switch, off a subspace or the paths that the runs keep to, or where the simulator
            crashes.

        Raises
        ------
        DataError
            If the points lack an input, or have a level of a category that no run has.

        Warns
        -----
        DistGPWarning
            If the points have other ``units`` than the runs. They are not converted.

        Examples
        --------
        >>> import numpy as np
        >>> import distgp
        >>> length = np.linspace(0.5, 2.0, 12)
        >>> runs = {"length": length, "period": 2 * np.sqrt(length)}
        >>> emu = distgp.fit(runs, inputs="length")
        >>> prediction = emu.predict({"length": [1.0, 1.44, 2.1]}, quantiles=[0.05, 0.95])
        >>> list(prediction)
        ['period', 'period_sd', 'period_quantile', 'extrapolated']
        >>> prediction.period.values.round(1)
        array([2. , 2.4, 2.9])
        >>> prediction.extrapolated.values
        array([False, False,  True])
        """
        return self._predictor.predict(self._state.inputs.locate(points), quantiles, noise)

    def gradient(self, points: DataLike) -> xr.Dataset:
        """Differentiate each output's predicted mean with respect to each input.

        A method that uses nearest neighbours has tiny jumps where they change. The gradient is the
        slope between the jumps.

        Parameters
        ----------
        points : Dataset or DataFrame or mapping or path
            The values of the inputs, as for `predict`. Dask arrays give a lazy result.

        Returns
        -------
        Dataset
            Each output under its own name, along the points' dimensions, "input", and any cells.
            Values are in the output's units divided by the input's. They are NaN for a category,
            and for an input that has one value in every run.

        Raises
        ------
        OptionError
            If the method is your own, and gives no gradients.

        Examples
        --------
        The slope of $3a + b^2$ is 3 along $a$, and $2b$ along $b$.

        >>> import distgp
        >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 20)
        >>> emu = distgp.fit(runs.assign(y=3 * runs.a + runs.b**2), inputs=["a", "b"])
        >>> emu.gradient({"a": 0.5, "b": 0.25}).y.values.round(2)
        array([3. , 0.5])
        """
        return gradients(self._predictor, self._state.inputs.locate(points))

    def cross_validate(
        self, *, quantiles: float | Sequence[float] | None = None, by: Groups = None
    ) -> xr.Dataset:
        """Predict each training run from the other runs.

        A run is held out together with its replicates, its cluster or its level of an input, as the
        design needs, so that near twins do not flatter the emulator.

        Parameters
        ----------
        quantiles : float or list of float, optional
            The probabilities of any quantiles to give, such as ``[0.05, 0.95]``.
        by : str, list of str or array, optional
            Groups to hold out in place of the default ones. Give the names of inputs or of
            coordinates along the runs, or a label for each run. Runs that agree in all of them are
            held out together.

        Returns
        -------
        Dataset
            The variables of `predict`, along the run dimension. Failed runs are NaN. The attribute
            ``hold_out`` says what was held out. It is lazy if the runs are in a store.

        Examples
        --------
        >>> import distgp
        >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 20)
        >>> emu = distgp.fit(runs.assign(y=3 * runs.a + runs.b**2), inputs=["a", "b"])
        >>> held_out = emu.cross_validate()
        >>> held_out.hold_out
        'leave-one-out'
        >>> errors = held_out.y - (3 * runs.a + runs.b**2)
        >>> dict(errors.sizes), bool(abs(errors).max() < 0.05)
        ({'run': 20}, True)
        """
        table = self._state.table
        values, runs = table.select(table.inputs)
        points = Points(values, (table.run_dim,), table.labels)
        held_out = HeldOutRuns(runs, replace(splitter_for(self._predictor, by), every_run=True))
        result = self._predictor.predict(points, quantiles, held_out=held_out)
        return result.assign_attrs(hold_out=hold_out_text(self._predictor, by))

    def aggregate(
        self,
        points: DataLike,
        *,
        dim: str | Sequence[str] | None = None,
        weights: xr.DataArray | None = None,
        how: str = "mean",
        quantiles: float | Sequence[float] | None = None,
        noise: bool = True,
    ) -> xr.Dataset:
        """Predict a weighted mean or sum over the cells of each field.

        Errors in neighbouring cells go together, so the standard deviation of a mean cannot be
        found from the result of `predict`. This allows for their correlation. Masked cells are left
        out.

        Parameters
        ----------
        points : Dataset or DataFrame or mapping or path
            The values of the inputs, as for `predict`.
        dim : str or list of str, optional
            The dimensions to reduce. Fields that lack them are left out. By default, all of each
            field's dimensions are reduced.
        weights : DataArray, optional
            The weight of each cell, such as its area. Any further dimension, such as one of
            regions, stays in the result. By default, cells count alike.
        how : str, default "mean"
            ``"mean"`` or ``"sum"``.
        quantiles : float or list of float, optional
            The probabilities of any quantiles to give, such as ``[0.05, 0.95]``.
        noise : bool, default True
            Whether the uncertainty includes the noise of a new run. If not, it is that of the
            simulator's expected value.

        Returns
        -------
        Dataset
            The variables of `predict` for each field, without the dimensions in ``dim``.

        Raises
        ------
        OptionError
            If no field has those dimensions.

        Examples
        --------
        >>> import distgp
        >>> from distgp.testing import ball_drop
        >>> emu = distgp.fit(ball_drop.runs(30), inputs=["R", "C"], basis=distgp.Basis(rank=2))
        >>> average = emu.aggregate({"R": [0.12, 0.25], "C": 0.1}, dim="distance")
        >>> list(average)
        ['time', 'time_sd', 'extrapolated']
        >>> average.time.values.round()
        array([4., 3.])
        """
        sums = results.cell_sums(self._state.fields, dim, weights, how)
        located = self._state.inputs.locate(points)
        return self._predictor.aggregate(located, sums, how == "mean", quantiles, noise)

    def sample(
        self, points: DataLike, *, draws: int = 100, seed: int = 0, noise: bool = True
    ) -> xr.Dataset:
        """Draw possible values of each output, jointly at all the points.

        Each draw keeps the correlation between points and between cells. So any function of the
        outputs, such as a maximum, gets its uncertainty from its spread over the draws.

        Parameters
        ----------
        points : Dataset or DataFrame or mapping or path
            The values of the inputs, as for `predict`.
        draws : int, default 100
            The number of draws.
        seed : int, default 0
            The seed of the random numbers.
        noise : bool, default True
            Whether the uncertainty includes the noise of a new run. If not, it is that of the
            simulator's expected value.

        Returns
        -------
        Dataset
            Each output under its own name and in its units, along "draw", the points' dimensions
            and any cells. It is computed at once, in memory, because every point depends on the
            others.

        Raises
        ------
        OptionError
            If the draws would not fit in memory, or if the method is your own.

        Examples
        --------
        >>> import numpy as np
        >>> import distgp
        >>> length = np.linspace(0.5, 2.0, 12)
        >>> runs = {"length": length, "period": 2 * np.sqrt(length)}
        >>> emu = distgp.fit(runs, inputs="length")
        >>> draws = emu.sample({"length": [1.0, 1.2, 1.44]}, draws=200)
        >>> dict(draws.period.sizes)
        {'draw': 200, 'run': 3}
        >>> draws.period.max("run").quantile([0.05, 0.95]).values.round(2)
        array([2.4, 2.4])
        """
        located = self._state.inputs.locate(points)
        draws = check_count("draws", draws)
        seed = check_count("seed", seed, 0)
        return joint_draws(self._predictor, located, draws, seed, noise)

    def covariance(self, points: DataLike, *, noise: bool = True) -> xr.Dataset:
        """Give the covariance of each scalar output's predictions, between all pairs of points.

        Its diagonal is the square of the standard deviation from `predict`, and `sample` draws from
        it.

        Parameters
        ----------
        points : Dataset or DataFrame or mapping or path
            The values of the inputs, as for `predict`. There may be up to 2,500. For more, use
            `sample`.
        noise : bool, default True
            Whether the diagonal includes the noise of a new run.

        Returns
        -------
        Dataset
            A variable for each scalar output, in the square of its units. It lies along the points'
            dimensions and a twin of each, whose name ends in ``_2``.

        Raises
        ------
        OptionError
            If there are too many points, or no scalar output, or if the method is your own.

        Examples
        --------
        >>> import distgp
        >>> from distgp.testing import higdon
        >>> emu = distgp.fit(higdon.runs(20), inputs="x")
        >>> dict(emu.covariance(higdon.points(5)).y.sizes)
        {'run': 5, 'run_2': 5}
        """
        return covariances(self._predictor, self._state.inputs.locate(points), noise)

    def lengthscales(self, points: DataLike) -> xr.Dataset:
        """Give each output's lengthscale along each input, at each point.

        A lengthscale is the distance over which the output stays correlated. For a `LocalGP` it is
        the local estimate, and for a `DeepGP` it follows from the warping. For the other methods it
        is one over `relevance`, everywhere.

        Parameters
        ----------
        points : Dataset or DataFrame or mapping or path
            The values of the inputs, as for `predict`. A grid gives a map.

        Returns
        -------
        Dataset
            A variable for each output, along the points' dimensions and "input". The unit is the
            input's span in the runs, so a local GP's value is the square root of laGP's theta. It
            is infinite for an inactive input.

        Examples
        --------
        This simulator wiggles below 0.6, and is straight above.

        >>> import distgp
        >>> from distgp.testing import higdon
        >>> emu = distgp.fit(higdon.runs(300), inputs="x", method=distgp.LocalGP(size=20))
        >>> wiggly, straight = emu.lengthscales({"x": [0.2, 0.9]}).y.sel(input="x")
        >>> bool(wiggly < straight)
        True
        """
        return lengthscales(self._predictor, self._state.inputs.locate(points))

    def localize(self, points: DataLike, *, size: int = 200) -> Emulator:
        """Make a `LocalGP` use one design for a whole set of points, such as a path.

        Nearby points usually get different local designs, which makes predictions along a path
        rough. Here one design is grown for them all: each run that is added removes the most
        variance, summed over the points.

        Parameters
        ----------
        points : Dataset or DataFrame or mapping or path
            The values of the inputs, as for `predict`.
        size : int, default 200
            The number of runs in the design, up to 500.

        Returns
        -------
        Emulator
            A new emulator, whose predictions are smooth. Away from the points they are poor, as
            their standard deviations say.

        Raises
        ------
        OptionError
            If the method is not `LocalGP`.

        Examples
        --------
        >>> import distgp
        >>> from distgp.testing import higdon
        >>> emu = distgp.fit(higdon.runs(300), inputs="x", method=distgp.LocalGP(size=20))
        >>> path = {"x": [0.8, 0.85, 0.9]}
        >>> emu.localize(path, size=30).predict(path).y.values.round(1)
        array([0.6, 0.7, 0.8])
        """
        return Emulator(localized_state(self._state, self._state.inputs.locate(points), size))

    def score(
        self, held_out: DataLike | None = None, *, level: float = 0.95, by: Groups = None
    ) -> xr.Dataset:
        """Score the accuracy and the error bars, on test runs or by cross-validation.

        `distgp.scores` gives each score's equation. A field's cells count alike, and its
        cross-validation uses up to 1,000 runs and 500,000 values. A `NeuralGP` is scored on the
        runs that it has reserved, unless ``by`` is given.

        Parameters
        ----------
        held_out : Dataset or DataFrame or mapping or path, optional
            Test runs that the emulator has not seen, with their inputs and outputs. By default, the
            training runs are scored as in `cross_validate`.
        level : float, default 0.95
            The probability of the central interval.
        by : str, list of str or array, optional
            Groups to hold out in place of the default ones. Give the names of inputs or of
            coordinates along the runs, or a label for each run. Runs that agree in all of them are
            held out together. It cannot be combined with ``held_out``.

        Returns
        -------
        Dataset
            These variables lie along "output". Lower is better for all but ``coverage`` and
            ``count``.

            - ``rmse``: the root mean squared error, in the output's units.
            - ``relative_error``: the RMSE divided by that of always predicting the training mean.
            - ``coverage``: the share of true values inside the interval. It should be near
              ``level``.
            - ``interval_width``, ``interval_score`` and ``crps``, in the output's units.
            - ``log_score``: the mean negative log density of the true values.
            - ``count``: the number of values that were compared.
            - ``new_point_rmse``, only where distgp chose to hold out whole groups or levels. Those
              leave other gaps than a new point meets, so this scales ``rmse`` to an estimate for
              points anywhere in the box of the runs.

            The attributes are ``level`` and ``hold_out``, which says what was held out.

        Raises
        ------
        DataError
            If the test runs lack an input, or have none of the outputs.

        Warns
        -----
        DistGPWarning
            If the test runs lack some of the outputs, which are then not scored. Also if they
            include training runs.

        Examples
        --------
        >>> import distgp
        >>> from distgp.testing import piston
        >>> emu = distgp.fit(piston.runs(60), inputs=piston.inputs)
        >>> scores = emu.score(piston.runs(200, seed=1)).sel(output="cycle_time")
        >>> scores["count"].item(), bool(scores.relative_error < 0.1)
        (200, True)
        """
        level = check_level(level)
        if held_out is None:
            scores = score_table(cross_validation(self._predictor, by=by), level)
            return scores.assign_attrs(hold_out=hold_out_text(self._predictor, by))
        if by is not None:
            raise OptionError("by groups the runs for cross-validation. Pass it without test runs.")
        source = open_source(held_out)
        compared = on_test_runs(self._predictor, source)
        scores = score_table(compared, level, source.name)
        if share := seen_share(self._predictor, compared):
            warn(
                f"{share:.0%} of the test runs in {source.name} are runs that the emulator was "
                "fitted to, so these scores flatter it. Pass only new runs, or none to "
                "cross-validate."
            )
        return scores.assign_attrs(hold_out="test runs")

    @cached_property
    def _findings(self) -> list[Finding]:
        with serial_blas:
            return all_findings(self._predictor)

    def diagnose(self) -> pd.DataFrame:
        """List what the design leaves unknown, which runs look wrong, and what to run next.

        `fit` has already warned of the serious findings. No run is dropped because of a finding. In
        a large archive, the outputs are checked on a sample of the runs.

        Returns
        -------
        DataFrame
            One row for each finding, worst first, with these columns:

            - ``output``: the output that it concerns, or empty for the inputs and the design.
            - ``kind``: a short name, such as ``"few_levels"`` or ``"contradicted_runs"``.
            - ``severity``: ``"serious"``, ``"warning"`` or ``"note"``.
            - ``message``: the cause and the remedy.

        Examples
        --------
        In this sweep, ``b`` takes only three values.

        >>> import numpy as np
        >>> import distgp
        >>> a = np.tile(np.linspace(0, 1, 12), 3)
        >>> b = np.repeat([0.0, 0.5, 1.0], 12)
        >>> emu = distgp.fit({"a": a, "b": b, "y": np.sin(4 * a + b)}, inputs=["a", "b"])
        >>> emu.diagnose()[["kind", "severity"]]
                 kind severity
        0  few_levels  warning
        1      design     note
        2   next_runs     note
        """
        return pd.DataFrame(self._findings, columns=list(Finding._fields))

    def update(
        self,
        runs: DataLike,
        *,
        refit: bool = True,
        store: PathLike | None = None,
        overwrite: bool = False,
    ) -> Emulator:
        """Make a new emulator of the earlier runs and some more.

        Parameters
        ----------
        runs : Dataset or DataFrame or mapping or path
            The new runs alone, with the same inputs and outputs as the earlier ones.
        refit : bool, default True
            Whether the parameters are estimated again. Every method but `ExactGP` starts from the
            present ones. If False, the parameters, the basis and the calibration of the error bars
            are kept, which costs little.
        store : path or URL, optional
            Where to build and save the new emulator, as in `fit`. By default, it is built in
            memory.
        overwrite : bool, default False
            Whether ``store`` may replace an emulator. Nothing else is ever replaced.

        Returns
        -------
        Emulator
            The new emulator. This one does not change.

        Raises
        ------
        DataError
            If the new runs lack an input or an output, or a field is on another grid.

        Warns
        -----
        DistGPWarning
            As `fit` does. With ``refit=False``, also if the new runs contradict their predictions.

        Examples
        --------
        >>> import numpy as np
        >>> import distgp
        >>> length = np.linspace(0.5, 2.0, 12)
        >>> runs = {"length": length, "period": 2 * np.sqrt(length)}
        >>> emu = distgp.fit(runs, inputs="length")
        >>> more = np.array([2.2, 2.4, 2.6])
        >>> wider = emu.update({"length": more, "period": 2 * np.sqrt(more)})
        >>> emu.describe()["runs"], wider.describe()["runs"]
        (12, 15)
        """
        state = self._state
        if store is None:
            columns = sum(output.width for output in state.outputs)
            size = state.table.size * (len(self.inputs) + 2) * (4 + 2 * columns)
            settings.require_memory(8.0 * size, "Updating in memory", "Pass store='new.zarr'.")
        return build(
            partial(update_state, state, open_source(runs), refit), state.method, store, overwrite
        )

    @property
    def chains(self) -> dict[str, xr.Dataset]:
        """The draws of a `DeepGP`'s Markov chains.

        Returns
        -------
        dict of Dataset
            For each output, by name. It is empty for other methods. Every variable lies along
            "chain" and "draw", and for a field along "component" too:

            - ``log_likelihood`` and ``nugget``.
            - ``theta``, along "layer" and "node": the kernels' lengthscale parameters.
            - ``latent``, along "latent_layer", the runs and "node": the warped inputs.

        Examples
        --------
        >>> import distgp
        >>> from distgp.testing import higdon
        >>> method = distgp.DeepGP(draws=3, burn=50, thin=5)  # Short chains, for a quick example.
        >>> emu = distgp.fit(higdon.runs(30), inputs="x", method=method)
        >>> dict(emu.chains["y"].latent.sizes)
        {'chain': 2, 'draw': 3, 'latent_layer': 1, 'run': 30, 'node': 1}
        """
        return chains.chain_datasets(self._state)

    def extend_chains(self, draws: int, *, discard: int = 0) -> Emulator:
        """Continue a `DeepGP`'s chains, for example after a warning that they mix poorly.

        Parameters
        ----------
        draws : int
            The number of draws to add to each chain.
        discard : int, default 0
            The number of earlier draws to drop from the start of each chain.

        Returns
        -------
        Emulator
            A new emulator, with its error bars calibrated again. This one does not change.

        Raises
        ------
        OptionError
            If the method is not `DeepGP`.

        Warns
        -----
        DistGPWarning
            If the chains still mix poorly.

        Examples
        --------
        >>> import distgp
        >>> from distgp.testing import higdon
        >>> method = distgp.DeepGP(draws=2, burn=50, thin=5)  # Short chains, for a quick example.
        >>> emu = distgp.fit(higdon.runs(30), inputs="x", method=method)
        >>> emu.extend_chains(2, discard=1).chains["y"].sizes["draw"]
        3
        """
        return Emulator(chains.continued(self._state, self._predictor.splitter, draws, discard))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the emulator as one Zarr group, which `load` opens.

        A save is all or nothing. The store holds no pickle, and does not need the original runs.

        Parameters
        ----------
        path : path or URL
            A local path, or a URL that fsspec knows, such as ``"s3://bucket/model.zarr"``.
        overwrite : bool, default False
            Whether it may replace an emulator. Nothing else is ever replaced.

        Raises
        ------
        StoreError
            If ``path`` cannot be written.
        OptionError
            If ``path`` holds an emulator and ``overwrite`` is False. Also if the method is your
            own, since loading never imports code.

        Examples
        --------
        >>> import tempfile
        >>> import numpy as np
        >>> import distgp
        >>> length = np.linspace(0.5, 2.0, 12)
        >>> runs = {"length": length, "period": 2 * np.sqrt(length)}
        >>> emu = distgp.fit(runs, inputs="length")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     emu.save(f"{folder}/pendulum.zarr")
        ...     print(distgp.load(f"{folder}/pendulum.zarr").outputs)
        ['period']
        """
        from distgp.emulator.saving import save  # Work in memory does not wait for Zarr's import.

        save(self._predictor, path, overwrite)


def load(path: PathLike) -> Emulator:
    """Open a saved emulator.

    Loading never runs code from the store. A large emulator is read as it is needed, so its store
    must stay in place while it is used.

    Parameters
    ----------
    path : path or URL
        A store from `Emulator.save`, from ``fit(store=...)`` or from the command line. For the
        emulators that a job publishes, it gives the current one.

    Returns
    -------
    Emulator
        It predicts as the saved one did.

    Raises
    ------
    StoreError
        If the store is missing, is damaged, is not an emulator, or comes from a newer version of
        distgp. The message says which.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import distgp
    >>> length = np.linspace(0.5, 2.0, 12)
    >>> runs = {"length": length, "period": 2 * np.sqrt(length)}
    >>> emu = distgp.fit(runs, inputs="length")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     emu.save(f"{folder}/pendulum.zarr")
    ...     loaded = distgp.load(f"{folder}/pendulum.zarr")
    ...     print(loaded.predict({"length": 1.44}).period.round(2).item())
    2.4
    """
    from distgp.emulator.saving import load_state

    return Emulator(load_state(path))


def build(
    make: Callable[[ArrayStore], EmulatorState],
    method: Method,
    store: PathLike | Location | None,
    overwrite: bool,
    key: str = "",
) -> Emulator:
    """The emulator that ``make`` gives, in memory, or else built and saved at ``store``.

    A build with a ``key`` goes on from what a killed one with that key left there.
    """
    with serial_blas:
        if store is None:
            return Emulator(make(MemoryArrayStore()))
        from distgp.emulator.saving import build_in_store

        return Emulator(build_in_store(make, method, store, overwrite, key))


def state_of(emulator: object) -> EmulatorState:
    if not isinstance(emulator, Emulator):
        raise OptionError(
            f"Expected an emulator from distgp.fit or distgp.load, not a {type(emulator).__name__}."
        )
    return emulator._state
