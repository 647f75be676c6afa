"""The fitted emulator."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.tasks import compute, serial_blas
from distgp.data.inputs import Points
from distgp.data.location import Location
from distgp.data.schema import numbers
from distgp.data.sources import Source, open_source
from distgp.data.table import lazily
from distgp.emulator import results, scoring, summary
from distgp.emulator.columns import MEAN, NOISE, VARIANCE, Columns
from distgp.errors import DataError, check_count, listing, suggestion
from distgp.scores import pointwise
from distgp.store.arrays import StoredArray
from distgp.store.contents import Contents, read_contents, write_contents
from distgp.store.manifest import check_replaceable, drafting, read_manifest


class Emulator:
    """Predicts a simulator's outputs, with error bars. Made by `distgp.fit` or `distgp.load`.

    Points are a Dataset, a DataFrame, a mapping of arrays or a path. Their inputs are matched by
    name and broadcast, so a grid in gives a grid out. An emulator never changes.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._columns = Columns(contents)

    @property
    def inputs(self) -> list[str]:
        return list(self._contents.inputs.names)

    @property
    def outputs(self) -> list[str]:
        return [output.name for output in self._contents.outputs]

    @property
    def relevance(self) -> xr.DataArray:
        """An input's training span over its range, along "output" and "input". 0 is inactive."""
        coords = {"output": self.outputs, "input": self.inputs}
        return xr.DataArray(summary.relevance(self._contents), coords, list(coords), "relevance")

    def describe(self) -> dict[str, Any]:
        """The options, the fitted models and the provenance, as plain data that JSON can hold."""
        return summary.describe(self._contents)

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
        return self._predict(self._contents.inputs.points(open_source(points)), quantiles, noise)

    def cross_validate(self, *, quantiles: float | Sequence[float] | None = None) -> xr.Dataset:
        """Predict each training run from the others, laid out as `predict` does.

        The parameters stay as fitted. Failed runs are NaN. Lazy if the runs are in a store.
        """
        table = self._contents.table
        points = Points(lazily(table.inputs, (table.part, -1)), (table.run_dim,), table.labels)
        return self._predict(points, quantiles, True, held_out=True)

    def _predict(
        self, points: Points, quantiles: Any, noise: bool, held_out: bool = False
    ) -> xr.Dataset:
        contents, levels = self._contents, results.quantile_levels(quantiles)
        coords = results.result_coords(contents, points)
        variables: dict[str, xr.Variable] = {}
        # Constant outputs have no model to carry a point's NaN.
        blank = np.where(np.isfinite(points.values).all(axis=-1), 0.0, np.nan)
        for output, which in contents.columns():
            columns = self._columns.predict(points.values, which, held_out=held_out)
            variance = columns[..., VARIANCE, :] + (columns[..., NOISE, :] if noise else 0.0)
            mean, sd = output.mean(columns[..., MEAN, :]), output.sd(variance)
            if not output.width:
                mean, sd = mean + blank, sd + blank
            variables |= results.output_variables(output, points.dims, mean, sd, levels)
        about = {"long_name": "outside the box of the training runs"}
        variables["extrapolated"] = xr.Variable(
            points.dims, contents.inputs.outside(points.values), about
        )
        return results.assemble(variables, coords, levels)

    def sample(
        self, points: Any, *, draws: int = 100, seed: int = 0, noise: bool = True
    ) -> xr.Dataset:
        """Joint draws of each output at all the points, along "draw".

        Every point depends on the others, so the draws are computed at once, in memory.
        """
        contents, draws = self._contents, check_count("draws", draws)
        points = contents.inputs.points(open_source(points))
        shape = points.values.shape[:-1]
        count = int(np.prod(shape))
        each = 8 * draws * (len(contents.models) + 3) + max(
            (m.draw_cost() for m in contents.models), default=0
        )
        settings.require_memory(
            count * each,
            f"{draws:,} joint draws at {count:,} points",
            "Lower draws, pass fewer points, or use predict for each point's own distribution.",
        )
        coords = results.result_coords(contents, points)
        variables: dict[str, xr.Variable] = {}
        values = compute(points.values)[0].reshape(count, len(self.inputs))
        x = contents.inputs.encode(values)
        finite = np.isfinite(x).all(axis=1)
        rng = np.random.default_rng(check_count("seed", seed, 0))
        for output, which in contents.columns():
            marginal = self._columns.predict(values[finite], which)
            columns = np.empty((draws, len(marginal), output.width))
            for k, model in enumerate(contents.models[which] if finite.any() else ()):
                with serial_blas:
                    columns[..., k] = (
                        marginal[:, MEAN, k] + model.deviations(x[finite], draws, rng).T
                    )
            if noise:
                columns += np.sqrt(marginal[:, NOISE]) * rng.standard_normal(columns.shape)
            drawn = np.full((draws, count), np.nan)
            drawn[:, finite] = output.mean(columns)
            variables[output.name] = xr.Variable(
                ("draw", *points.dims), drawn.reshape(draws, *shape), output.attrs
            )
        return results.assemble(variables, coords)

    def score(self, held_out: Any = None, *, level: float = 0.95) -> xr.Dataset:
        """Scores along "output", on held-out runs or else by `cross_validate`.

        ``rmse``; ``relative_error``, which is the RMSE over that of the training mean;
        ``coverage``, ``interval_width`` and ``interval_score`` of the central interval of
        probability ``level``; ``log_score``; ``crps``; and the ``count`` of values compared.
        """
        contents, table = self._contents, self._contents.table
        pointwise(np.zeros(1), np.ones(1), level)  # Checks the level before any work.
        if held_out is None:
            name, predicted = "The training set", self.cross_validate()
            scalars = lazily(table.scalars, (table.part, 1))
            truths = {o.name: scalars[:, o.position] for o in contents.outputs}
        else:
            source = open_source(held_out)
            name, points = source.name, contents.inputs.points(source)
            truths = {o.name: _truth(source, o.name, points.dims) for o in contents.outputs}
            predicted = self._predict(points, None, True)
        sums = {
            o.name: scoring.lazy_sums(
                truths[o.name],
                predicted[o.name].data,
                predicted[f"{o.name}_sd"].data,
                o.average,
                level,
            )
            for o in contents.outputs
        }
        return scoring.score_table(sums, name, level)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save as one Zarr group, at a local path or an fsspec URL. A save is all or nothing.

        ``overwrite`` allows it to replace an emulator. Nothing else is ever replaced.
        """
        where, runs = Location.of(path), self._contents.table.inputs
        if check_replaceable(where, overwrite) and isinstance(runs, StoredArray):
            own = where / str(read_manifest(where)["content"])
            if f"/{own.name}/" in runs.where.path:
                return  # It is there already, and a copy would remove the arrays that it reads.
        with drafting(where, overwrite) as draft:
            draft.manifest = write_contents(self._contents, draft.folder)


def _truth(source: Source, name: str, dims: tuple[Any, ...]) -> Any:
    if name not in source.data.variables:
        known = list(source.data.data_vars)
        raise DataError(
            f"Output {name!r} is not in {source.name}, so it cannot be scored."
            f"{suggestion(name, known)} It has: {listing(known, 20)}."
        )
    variable = numbers(source.data[name].variable, name, "Output", source.name)
    if set(variable.dims) != set(dims):
        raise DataError(
            f"Output {name!r} in {source.name} lies along {listing(variable.dims)}, and its "
            f"prediction along {listing(dims)}. Give them the same dimensions."
        )
    return variable.transpose(*dims).data


def load(path: str | os.PathLike[str]) -> Emulator:
    """Open a saved emulator. A large one stays in its store, and is read as it is needed."""
    return Emulator(read_contents(Location.of(path)))
