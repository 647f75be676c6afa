"""An emulator's description, its relevances, and its warnings of poor fits."""

import math
from typing import Any

import numpy as np
import xarray as xr

from distgp.emulator.predict import Predictor
from distgp.emulator.score import held_out_comparison
from distgp.emulator.state import EmulatorState
from distgp.encoding.encoders import CategoryEncoder, InputEncoder
from distgp.encoding.fields.basis import recorded
from distgp.encoding.outputs import Output
from distgp.errors import warn
from distgp.methods.moves import CALIBRATING
from distgp.types import JSON, Floats


def relevance(state: EmulatorState) -> Floats:
    """The relevance (output, input). A field's is the root mean square over its components."""
    values = np.zeros((len(state.outputs), len(state.inputs.names)))
    for row, output, model in zip(values, state.outputs, state.models, strict=True):
        if output.width:
            mean = np.average(model.relevance() ** 2, 1, output.explained)
            row[:] = np.sqrt(np.bincount(state.inputs.owners, mean, len(row)))
    return values


def _held_out_rmse(predictor: Predictor, output: Output) -> float:
    """The RMSE that `Emulator.score` gives."""
    if output.name not in predictor.held_out_rmse:
        rows = predictor.scored_rows(output, np.flatnonzero(predictor.state.table.valid()))
        errors = held_out_comparison(predictor, output, rows, predictor.splitter).errors
        largest = float(np.nanmax(np.abs(errors))) or 1.0  # Their squares could overflow.
        rmse = largest * math.sqrt(np.nanmean((errors / largest) ** 2))
        predictor.held_out_rmse[output.name] = rmse
    return predictor.held_out_rmse[output.name]


def _input_entry(encoder: InputEncoder, attrs: JSON) -> JSON:
    entry = {"low": float(encoder.low), "high": float(encoder.high), "units": attrs.get("units")}
    entry |= {"kind": encoder.kind, "log": encoder.log, "summary": encoder.summary()}
    return (
        entry | {"levels": list(encoder.levels)} if isinstance(encoder, CategoryEncoder) else entry
    )


def describe(predictor: Predictor) -> dict[str, Any]:
    state = predictor.state
    inputs = state.inputs
    outputs: JSON = {}
    for output, model, row in zip(state.outputs, state.models, relevance(state), strict=True):
        models = output.describe_columns(model.describe())
        outputs[output.name] = output.describe() | {
            "noise_varies": any(entry["noise_varies"] for entry in models),
            "relevance": dict(zip(inputs.names, row.tolist(), strict=True)),
            "inactive": [name for name, value in zip(inputs.names, row, strict=True) if value == 0],
            "models": models,
        }
    # With more runs, the figure stays that of the sample that calibrated the model.
    for scalar in state.scalars if state.table.size <= CALIBRATING else ():
        for entry in outputs[scalar.name]["models"]:
            entry["held_out_rmse"] = _held_out_rmse(predictor, scalar)
    return {
        **state.method.describe(state.models),
        "basis": recorded(state.basis),
        "seed": state.seed,
        "runs": state.table.size,
        "inputs": {
            name: _input_entry(encoder, attrs)
            for name, encoder, attrs in zip(
                inputs.names, inputs.encoders, inputs.attrs, strict=True
            )
        },
        "outputs": outputs,
        "provenance": dict(state.provenance),
    }


def scores_source(scores: xr.Dataset) -> str:
    """Say where the result of `Emulator.score` comes from, and what was held out."""
    hold_out = str(scores.attrs["hold_out"])
    return hold_out if hold_out == "test runs" else f"cross-validation ({hold_out})"


def warn_of_poor_fits(state: EmulatorState) -> None:
    for output, model in zip(state.outputs, state.models, strict=True):
        shares = [min(column.new_point_rmse, 1.0) ** 2 for column in model.accuracy]
        if shares and state.table.size >= 20 and np.average(shares, 0, output.explained) > 0.8:
            warn(
                f"The inputs explain little of {output.name!r}. If it is not mostly noise, look "
                "for sources whose runs are in different orders, wrong values, or missing inputs."
            )
        for k, entry in enumerate(model.describe()):
            # Minor components are often noise, which no model fits well.
            for message in entry["warnings"] if output.explained[k] > 0.05 else ():
                warn(f"{output.name!r}{f', component {k}' if output.dims else ''}: {message}")
