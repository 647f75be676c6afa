"""The result of `Emulator.describe`, as text."""

from typing import Any


def _units(entry: dict[str, Any]) -> str:
    return f" {entry['units']}" if entry["units"] else ""


def input_line(entry: dict[str, Any]) -> str:
    notes = ", whole numbers" * (entry["kind"] == "integer") + ", log scale" * entry["log"]
    return f"{entry['summary']}{_units(entry)}{notes}"


def output_lines(entry: dict[str, Any]) -> list[str]:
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
        lines.append(f"  {name:{width}}  {input_line(entry)}")
    lines.append("Outputs:")
    for name, entry in description["outputs"].items():
        lines += [
            f"  {name if i == 0 else '':{width}}  {line}"
            for i, line in enumerate(output_lines(entry))
        ]
    return "\n".join(lines + (_details(description) if full else []))
