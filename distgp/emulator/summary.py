"""What an emulator says about itself."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from distgp.emulator.state import EmulatorState
from distgp.encoding.encoders import CategoryEncoder, InputEncoder
from distgp.encoding.fields.basis import recorded
from distgp.errors import warn
from distgp.methods.automatic import Automatic
from distgp.methods.external import ExternalMethod
from distgp.methods.registry import METHODS
from distgp.types import JSON, Floats


def relevance(state: EmulatorState) -> Floats:
    """(output, input)"""
    values = np.zeros((len(state.outputs), len(state.inputs.names)))
    for row, (output, columns) in zip(values, state.columns(), strict=True):
        if output.width:  # A field's is the root mean square over its components, by variance.
            squares = [model.relevance() ** 2 for model in state.models[columns]]
            mean = np.average(squares, 0, output.explained)
            row[:] = np.sqrt(np.bincount(state.inputs.owners, mean, len(row)))
    return values


def _method(state: EmulatorState) -> dict[str, Any]:
    """The method and its options. Where distgp chose, those that it chose, and why."""
    methods: list[Any] = [state.method]
    reason = None
    if isinstance(state.method, Automatic) and state.models:
        reports = [model.describe() for model in state.models]
        methods = [METHODS[name]() for name in sorted({report["method"] for report in reports})]
        reason = reports[0]["why"] if len(methods) == 1 else "for each column, by held-out CRPS"
    options = {} if isinstance(methods[-1], ExternalMethod) else asdict(methods[-1])
    return {"method": " and ".join(m.name for m in methods), "chosen": reason, "options": options}


def _input_entry(encoder: InputEncoder, attrs: JSON) -> JSON:
    entry = {"low": float(encoder.low), "high": float(encoder.high), "units": attrs.get("units")}
    entry |= {"kind": encoder.kind, "log": encoder.log, "summary": encoder.summary()}
    return (
        entry | {"levels": list(encoder.levels)} if isinstance(encoder, CategoryEncoder) else entry
    )


def describe(state: EmulatorState) -> dict[str, Any]:
    inputs = state.inputs
    outputs = {}
    for (output, columns), row in zip(state.columns(), relevance(state), strict=True):
        models = [dict(model.describe()) for model in state.models[columns]]
        unit = output.scale * getattr(output, "slope", 1.0)
        for model in () if output.dims else models:
            model["noise_sd"] *= unit
            # A transform's slope varies, so an error's size in the output depends on where it lies.
            model["held_out_rmse"] *= model.pop("error_unit", unit)
            model["candidates"] = [
                candidate | {key: candidate[key] * unit for key in ("crps", "rmse")}
                for candidate in model.get("candidates", [])
            ]
        outputs[output.name] = {
            "units": output.attrs.get("units"),
            "sizes": dict(zip(output.dims, output.shape, strict=True)),
            "transform": output.transform.summary(),
            "scaled_along": list(getattr(output, "scaled_along", ())),
            "noise_varies": getattr(output, "log_noise", None) is not None,
            "explained_variance": output.explained.tolist(),
            "relevance": dict(zip(inputs.names, row.tolist(), strict=True)),
            "inactive": [name for name, value in zip(inputs.names, row, strict=True) if value == 0],
            "models": models,
        }
    return {
        **_method(state),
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
    """Where the result of `Emulator.score` comes from, and what was held out."""
    hold_out = str(scores.attrs["hold_out"])
    return hold_out if hold_out == "test runs" else f"cross-validation ({hold_out})"


def warn_of_poor_fits(state: EmulatorState) -> None:
    for output, columns in state.columns():
        models = state.models[columns]
        shares = [min(model.describe()["held_out_rmse"], 1.0) ** 2 for model in models]
        if models and state.table.size >= 20 and np.average(shares, 0, output.explained) > 0.8:
            warn(
                f"The inputs explain little of {output.name!r}. If it is not mostly noise, look "
                "for sources whose runs are in different orders, wrong values, or missing inputs."
            )
        for k, model in enumerate(models):
            # Minor components are often noise, which no model fits well.
            for message in model.describe()["warnings"] if output.explained[k] > 0.05 else ():
                warn(f"{output.name!r}{f', component {k}' if output.dims else ''}: {message}")
