"""The fitted emulator."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.chunks import lazy_if_stored
from distgp.blocks.tasks import serial_blas
from distgp.emulator import chains, sampling, scoring, summary
from distgp.emulator import score as comparing
from distgp.emulator.predict import MEAN, NOISE, VARIANCE, Columns
from distgp.emulator.storage import EmulatorState, read_state, write_state
from distgp.emulator.update import update_state
from distgp.encoding import results
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.inputs import Points
from distgp.errors import OptionError, check_count, check_level, listing, warn
from distgp.io.location import Location
from distgp.io.sources import open_source
from distgp.store.arrays import StoredArray
from distgp.store.manifest import atomic_save, check_replaceable, read_manifest
from distgp.store.outputs import Output
from distgp.store.versions import current_model


class Emulator:
    """Predicts a simulator's outputs, with error bars. Made by `distgp.fit` or `distgp.load`.

    Points are a Dataset, a DataFrame, a mapping of arrays or a path. Their inputs are matched by
    name and broadcast, so a grid in gives a grid out. An emulator never changes.
    """

    def __init__(self, state: EmulatorState) -> None:
        self._state = state
        self._columns = Columns(state)

    @property
    def inputs(self) -> list[str]:
        return list(self._state.inputs.names)

    @property
    def outputs(self) -> list[str]:
        return [output.name for output in self._state.outputs]

    @property
    def relevance(self) -> xr.DataArray:
        """An input's training span over its range, along "output" and "input". 0 is inactive."""
        coords = {"output": self.outputs, "input": self.inputs}
        return xr.DataArray(summary.relevance(self._state), coords, list(coords), "relevance")

    @property
    def basis(self) -> dict[str, xr.Dataset]:
        """Each field's basis, with its ``explained_variance`` and ``truncation_sd``.

        A run is ``center`` plus the sum over "component" of its ``weight`` times ``pattern``.
        """
        table = self._state.table
        outputs = self._state.outputs
        return {
            o.name: results.basis_dataset(o, table) for o in outputs if isinstance(o, FieldOutput)
        }

    def describe(self) -> dict[str, Any]:
        """The options, the fitted models and the provenance, as plain data that JSON can hold."""
        return summary.describe(self._state)

    def __repr__(self) -> str:
        return summary.as_text(self.describe())

    def predict(
        self, points: Any, *, quantiles: float | Sequence[float] | None = None, noise: bool = True
    ) -> xr.Dataset:
        """Each output's mean under its own name, its ``_sd``, and its ``_quantile`` if asked for.

        The sd is for a new run of the simulator; ``noise=False`` leaves the nugget out.
        ``extrapolated`` marks points outside the training box. Dask-backed points give a lazy
        result.
        """
        return self._predict(self._state.inputs.locate(points), quantiles, noise)

    def cross_validate(self, *, quantiles: float | Sequence[float] | None = None) -> xr.Dataset:
        """Predict each training run from the others, laid out as `predict` does.

        The parameters stay as fitted, but a run is taken out of its own field's basis. Failed runs
        are NaN. Lazy if the runs are in a store.
        """
        table = self._state.table
        points = Points(
            lazy_if_stored(table.inputs, (table.part, -1)), (table.run_dim,), table.labels
        )
        return self._predict(points, quantiles, True, held_out=True)

    def aggregate(
        self,
        points: Any,
        *,
        dim: str | Sequence[str] | None = None,
        weights: xr.DataArray | None = None,
        how: str = "mean",
        quantiles: float | Sequence[float] | None = None,
        noise: bool = True,
    ) -> xr.Dataset:
        """Predict the weighted ``"mean"`` or ``"sum"`` over ``dim`` of each field that has ``dim``.

        The sd allows for the correlation between cells, which `predict`'s cannot tell. ``dim`` is
        by default all of a field's dimensions. Further dimensions of ``weights``, such as regions,
        stay in the result. Masked cells are left out.
        """
        outputs = results.aggregated_outputs(self._state, dim, weights, how)
        located = self._state.inputs.locate(points)
        return self._predict(located, quantiles, noise, outputs=outputs)

    def _predict(
        self,
        points: Points,
        quantiles: Any,
        noise: bool,
        held_out: bool = False,
        outputs: list[tuple[Output, slice]] | None = None,
    ) -> xr.Dataset:
        outputs = outputs or self._state.columns()
        levels = results.quantile_levels(quantiles)
        coords = results.result_coords([output for output, _ in outputs], points)
        variables: dict[str, xr.Variable] = {}
        for output, which in outputs:
            columns = self._columns.predict(points.values, which, held_out=held_out)
            variance = columns[..., VARIANCE, :] + (columns[..., NOISE, :] if noise else 0.0)
            decode = output.held_out_mean if held_out else output.mean
            mean = decode(columns[..., MEAN, :])
            sd = output.sd(variance)
            if not output.width:  # No model carries a point's NaN.
                blank = np.where(np.isfinite(points.values).all(axis=-1), 0.0, np.nan)
                blank = blank[..., *(None for _ in output.dims)]
                mean = mean + blank
                sd = sd + blank
            # A sum over components is near normal, whatever their own distributions.
            dof = self._state.models[which][0].dof if output.width == 1 else np.inf
            dims = points.dims + output.dims
            variables |= results.output_variables(output, dims, mean, sd, levels, dof)
        outside = self._state.inputs.outside(points.values)
        about = {"long_name": "outside the box of the training runs"}
        variables["extrapolated"] = xr.Variable(points.dims, outside, about)
        return results.assemble(variables, coords, levels)

    def sample(
        self, points: Any, *, draws: int = 100, seed: int = 0, noise: bool = True
    ) -> xr.Dataset:
        """Joint draws of each output at all the points, along "draw".

        Every point depends on the others, so the draws are computed at once, in memory.
        """
        located = self._state.inputs.locate(points)
        draws = check_count("draws", draws)
        seed = check_count("seed", seed, 0)
        return sampling.joint_draws(self._state, self._columns, located, draws, seed, noise)

    def score(self, held_out: Any = None, *, level: float = 0.95) -> xr.Dataset:
        """Scores along "output", on held-out runs or else by `cross_validate`.

        ``rmse``; ``relative_error``, which is the RMSE over that of the training mean;
        ``coverage``, ``interval_width`` and ``interval_score`` of the central interval of
        probability ``level``; ``log_score``; ``crps``; and the ``count`` of values compared.
        A field's cells count alike. Its cross-validation uses up to 1,000 runs and 500,000 values.
        """
        level = check_level(level)
        name, compared = self._compare(held_out)
        sums = {key: scoring.lazy_sums(own, level) for key, own in compared.items()}
        return scoring.score_table(sums, name, level)

    def _compare(self, held_out: Any) -> tuple[str, dict[str, comparing.Comparison]]:
        """The runs' name, and each output's true values beside its predictions."""
        state = self._state
        if held_out is None:
            return "The training set", comparing.cross_validated(state, self._columns)
        source = open_source(held_out)
        points = state.inputs.points(source)
        outputs = [output for output, _ in comparing.scorable(state, source)]
        truths = {o.name: comparing.true_values(source, o, points.dims) for o in outputs}
        if absent := [o.name for o in state.outputs if o.name not in truths]:
            warn(f"{source.name} has no {listing(absent)}, which is therefore not scored.")
        predicted = self._predict(points, None, True)
        return source.name, {
            o.name: comparing.Comparison(
                o,
                points.values,
                truths[o.name],
                predicted[o.name].data,
                predicted[f"{o.name}_sd"].data,
            )
            for o in outputs
        }

    def update(
        self,
        runs: Any,
        *,
        refit: bool = True,
        store: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> Emulator:
        """A new emulator of the earlier runs and these.

        The parameters are estimated again, starting from the present ones. ``refit=False`` keeps
        them, the basis and the calibration of the error bars, and so costs little. ``store`` and
        ``overwrite`` are as in `distgp.fit`.
        """
        state = self._state
        source = open_source(runs)
        with serial_blas:
            if store is None:
                size = state.table.size * (len(self.inputs) + 2) * (4 + 2 * len(state.models))
                settings.require_memory(8.0 * size, "Updating in memory", "Pass store='new.zarr'.")
                return Emulator(update_state(state, source, refit, None))
            with atomic_save(Location.of(store), overwrite) as draft:
                updated = update_state(state, source, refit, draft.folder)
                draft.manifest = write_state(updated, draft.folder)
        return load(store)

    @property
    def chains(self) -> dict[str, xr.Dataset]:
        """For each output of a `DeepGP`: its traces and its ``latent`` layers."""
        return chains.chain_datasets(self._state)

    def extend_chains(self, draws: int, *, discard: int = 0) -> Emulator:
        """A new emulator whose `DeepGP` chains gain ``draws``, and lose their first ``discard``."""
        return Emulator(chains.continued(self._state, draws, discard))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save as one Zarr group, at a local path or an fsspec URL. A save is all or nothing.

        ``overwrite`` allows it to replace an emulator. Nothing else is ever replaced.
        """
        where = Location.of(path)
        runs = self._state.table.inputs
        if check_replaceable(where, overwrite) and isinstance(runs, StoredArray):
            own = where / str(read_manifest(where)["content"])
            if f"/{own.name}/" in runs.where.path:
                return  # It is there already, and a copy would remove the arrays that it reads.
        with atomic_save(where, overwrite) as draft:
            draft.manifest = write_state(self._state, draft.folder)


def load(path: str | os.PathLike[str]) -> Emulator:
    """Open a saved emulator, or a job's current one. A large one is read as it is needed."""
    return Emulator(read_state(current_model(Location.of(path))))


def state_of(emulator: Any) -> EmulatorState:
    if not isinstance(emulator, Emulator):
        raise OptionError(
            f"Expected an emulator from distgp.fit or distgp.load, not a {type(emulator).__name__}."
        )
    return emulator._state
