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
            for key in "noise_sd", "held_out_rmse":
                model[key] *= unit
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


def _units(entry: dict[str, Any]) -> str:
    return f" {entry['units']}" if entry["units"] else ""


def _output_lines(entry: dict[str, Any]) -> list[str]:
    if not entry["models"]:
        return ["constant"]
    model = entry["models"][0]
    if entry["sizes"]:
        grid = ", ".join(f"{dim}: {size:,}" for dim, size in entry["sizes"].items())
        count = len(entry["models"])
        share = sum(entry["explained_variance"])
        lines = [
            f"({grid}), {count} component{'s' * (count > 1)} with {100 * share:.6g}% of the "
            "variance"
        ]
    else:
        noise = (
            f"noise sd {model['noise_sd']:.3g}{_units(entry)}" if model["noise_sd"] else "no noise"
        )
        lines = [
            f"{model['summary']}, {noise}",
            f"held-out RMSE {model['held_out_rmse']:.3g}{_units(entry)}",
        ]
    if entry["transform"]:
        lines.append(entry["transform"])
    if entry["scaled_along"]:
        lines.append(f"each {' and '.join(entry['scaled_along'])} is scaled by its own spread")
    if entry["noise_varies"]:
        lines.append("the noise varies over the inputs")
    if entry["inactive"]:
        lines.append(f"inactive: {', '.join(entry['inactive'])}")
    return lines


def _candidates(name: str, model: dict[str, Any]) -> list[str]:
    tried = model.get("candidates", [])
    lines = [f"Model of {name}: {model['summary']}"]
    for candidate in tried:
        share = candidate["crps"] / (tried[0]["crps"] or 1.0)
        outcome = "kept" if candidate["kept"] else "dropped"
        lines.append(f"  {outcome:7}  CRPS × {share:<8.3g} {candidate['change']}")
    return lines


def _details(description: dict[str, Any]) -> list[str]:
    provenance = description["provenance"]
    version = provenance["versions"]["distgp"]
    lines = ["Relevance (an input's span over its range):"]
    for name, entry in description["outputs"].items():
        ranked = sorted(entry["relevance"].items(), key=lambda item: -item[1])
        lines.append(f"  {name}: " + ", ".join(f"{key} {value:.3g}" for key, value in ranked))
    for name, entry in description["outputs"].items():
        for k, model in enumerate(entry["models"]):
            lines += _candidates(f"{name}, component {k}" if entry["sizes"] else name, model)
    options = ", ".join(f"{key}={value!r}" for key, value in description["options"].items())
    return [
        *lines,
        f"Options: {options}; seed {description['seed']}",
        f"Fitted {provenance['created']} to {provenance['source']}, by distgp {version}",
    ]


def as_text(description: dict[str, Any], *, full: bool = False) -> str:
    width = max(map(len, [*description["inputs"], *description["outputs"]]))
    lines = [f"<distgp.Emulator: {description['method']}, {description['runs']:,} runs>"]
    if description["chosen"]:
        lines.append(f"Method chosen {description['chosen']}")
    lines.append("Inputs:")
    for name, entry in description["inputs"].items():
        notes = ", whole numbers" * (entry["kind"] == "integer") + ", log scale" * entry["log"]
        lines.append(f"  {name:{width}}  {entry['summary']}{_units(entry)}{notes}")
    lines.append("Outputs:")
    for name, entry in description["outputs"].items():
        lines += [
            f"  {name if i == 0 else '':{width}}  {line}"
            for i, line in enumerate(_output_lines(entry))
        ]
    return "\n".join(lines + (_details(description) if full else []))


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
