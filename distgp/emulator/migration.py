"""Stores of formats 1 and 2, as format 3 would have held them. Nothing is written.

In those formats a column had one flat model, with its trend, its warping and the correction of its
variance among its own arrays. Here each becomes a model that wraps the rest.
"""

from collections.abc import Callable, Mapping
from itertools import islice

from distgp.models.model import ModelState
from distgp.types import JSON, Floats

_CALIBRATION = {"correction": "factor", "between_levels": "levels", "refits": "shifts"}
_MODELLED = (
    *("held_out_rmse", "noise_sd", "error_unit", "variance_correction", "studentised", "searched"),
    *("theta", "thetas", "nugget", "variance", "sampled_from"),
)
"""The entries of an old report that are now parts of a model."""


def _entry(entry: JSON | None) -> JSON | None:
    """Upgrade the manifest's entry for a model, or for anything else that was stored like one."""
    if entry is None:
        return None
    members = {f"member-{i}": _entry(m) for i, m in enumerate(entry.get("members", ()))}
    return entry | {"kind": "", "wrapped": None, "members": members}


def _output(entry: JSON, first: bool) -> JSON:
    entry = {"transform": {}} | entry
    if "dims" not in entry:
        return {"kind": "scalar"} | {k: v for k, v in entry.items() if k != "log_noise"}
    absent = ["physical_mean", "filled"] * first
    return {"kind": "field", "scaled_along": [], "absent": absent} | entry


def upgraded_manifest(manifest: JSON) -> JSON:
    """Upgrade a manifest to format 3. Its models can then be read, and need `upgraded_models`."""
    if manifest["format_version"] >= 3:
        return manifest
    first = manifest["format_version"] == 1
    models = map(_entry, manifest["models"])
    inputs = manifest["inputs"]
    return manifest | {
        "inputs": {"encoders": [{}] * len(inputs["names"])} | inputs,
        "outputs": [_output(entry, first) for entry in manifest["outputs"]],
        "runs": manifest["runs"] | {"absent": ["crashed"] * first},
        "declared": manifest.get("declared", {"transforms": "none"}),
        "design": _entry(manifest.get("design")),
        "failures": _entry(manifest.get("failures")),
        "widths": [[1] * width for width in manifest["widths"]],
        "models": [list(islice(models, width)) for width in manifest["widths"]],
    }


def _named(arrays: Mapping[str, Floats], prefix: str) -> dict[str, Floats]:
    return {name: array for name, array in arrays.items() if name.startswith(prefix)}


def _trend(parameters: JSON, arrays: Mapping[str, Floats]) -> tuple[ModelState | None, float]:
    """Any trend of a Vecchia model, and the sd of what it leaves."""
    if attrs := parameters.get("exact_trend"):
        return ModelState("exact_trend", attrs, _named(arrays, "exact_")), attrs["scale"]
    if parameters["trend"] != "global":
        return None, 1.0
    scale, variance, _ = arrays["trend_numbers"].tolist()
    # Its nugget was not kept. What it leaves of the runs stands in for that.
    attrs = {"nugget": scale**2 / variance}
    return ModelState("global_trend", attrs, _named(arrays, "trend_")), scale


def _vecchia(old: ModelState) -> ModelState:
    attrs = old.attrs
    trend, scale = _trend(attrs["parameters"], old.arrays)
    parameters = {k: v for k, v in attrs["parameters"].items() if k != "exact_trend"}
    own = {
        "parameters": parameters | {"scale": scale},
        "neighbors": attrs["neighbors"],
        "duplicate_distance": attrs["twin"],
        "searched": attrs["report"]["searched"],
        "borrowed": "shares_with" in attrs["report"],
    }
    model = ModelState("vecchia", own, old.arrays, old.runs)
    return ModelState("residual", {}, {}, None, model, {"trend": trend}) if trend else model


def _local(old: ModelState, options: JSON) -> ModelState:
    report = old.attrs["report"]
    typical = {name: report.get(name) for name in ("theta", "nugget", "variance", "thetas")}
    attrs = {"options": options, "typical": typical, "noisy": old.attrs["noisy"]}
    return old._replace(kind="local", attrs=attrs | {"duplicate_distance": old.attrs["twin"]})


def _deep(old: ModelState, options: JSON) -> ModelState:
    attrs = {name: old.attrs[name] for name in ("seed", "thin", "drawn")}
    attrs |= {"options": options, "sampled_from": old.attrs["report"].get("sampled_from", 0)}
    return old._replace(kind="deep", attrs=attrs)


def _uncalibrated(old: ModelState, method: str, options: JSON) -> ModelState:
    if method == "LocalGP":
        return _local(old, options)
    if method != "DeepGP":
        return old._replace(kind="exact") if old.members else _vecchia(old)
    if not old.members:
        return _deep(old, options)
    chains = {"chains": _deep(old.members["member-0"], options)}
    return ModelState("warped", {}, _named(old.arrays, "warping_"), None, _vecchia(old), chains)


def _calibrated(old: ModelState, manifest: JSON, log_noise: ModelState | None) -> ModelState:
    method = manifest["method"]
    report = old.attrs["report"]
    rmse = report["held_out_rmse"]
    known = old.arrays.get("replicate_noise")
    column = {
        "studentised": method == "LocalGP" or report.get("studentised", False),
        "dof": old.attrs.get("dof"),
        "known": None if known is None else known.tolist(),
        "accuracy": {
            "held_out_rmse": rmse,
            "new_point_rmse": rmse,
            "noise_sd": report["noise_sd"],
            "unit": report.get("error_unit"),
            "typical_factor": report.get("variance_correction", 1.0),
        },
    }
    shown: JSON = {"warnings": []} | {k: v for k, v in report.items() if k not in _MODELLED}
    arrays = {f"column0_{new}": old.arrays[n] for n, new in _CALIBRATION.items() if n in old.arrays}
    members = {"noise-0": log_noise._replace(kind="exact_trend")} if log_noise else {}
    model = _uncalibrated(old, method, manifest["options"])
    attrs = {"columns": [column], "reports": [shown]}
    return ModelState("calibrated", attrs, arrays, None, model, members)


def upgraded_models(
    manifest: JSON, states: list[list[ModelState]], read: Callable[[int, JSON], ModelState]
) -> list[list[ModelState]]:
    """Upgrade the parts of each output's model. ``read`` reads an entry in an output's group."""
    if manifest["format_version"] >= 3:
        return states
    upgraded = []
    for number, (output, parts) in enumerate(zip(manifest["outputs"], states, strict=True)):
        entry = _entry(output.get("log_noise"))
        log_noise = read(number, entry) if entry else None
        upgraded.append([_calibrated(part, manifest, log_noise) for part in parts])
    return upgraded
