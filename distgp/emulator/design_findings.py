"""The design that was recognised, what it leaves unknown, and what to run next."""

from collections.abc import Iterator, Sequence

import numpy as np

from distgp.emulator.findings import NOTE, WARNING, Finding
from distgp.emulator.state import EmulatorState
from distgp.emulator.summary import relevance
from distgp.errors import listing
from distgp.types import Floats
from distgp.validation.design import Design
from distgp.validation.levels import level_numbers

_SUPPORTS = {
    "subspace": "The inputs {} moved together, in a fixed linear relation",
    "curve": "The inputs {} moved together, along a curve",
    "axes": "The inputs {} moved only one at a time",
    "paths": "The runs keep to a few paths or patches in {}",
}


def _aliased_inputs(design: Design, x: Floats) -> list[tuple[int, int, int]]:
    """Triples of two-level inputs, each of which follows the product of the other two."""
    inputs = [j for j, levels in design.levels.items() if len(levels) == 2]
    signs = np.array([2.0 * level_numbers(x[:2000, j], design.levels[j]) - 1 for j in inputs])
    triples = []
    for i, first in enumerate(signs):
        later = signs[i + 1 :]
        products = np.abs((later * first) @ later.T) / len(first)
        for j, k in np.argwhere(np.triu(products > 0.999, 1)).tolist():
            triples.append((inputs[i], inputs[i + 1 + j], inputs[i + 1 + k]))
    return triples


def _structure(design: Design, names: Sequence[str]) -> str:
    parts = []
    if design.levels:
        counts = [f"{names[j]!r} ({len(values):,})" for j, values in design.levels.items()]
        parts.append(f"lie on levels of {', '.join(counts)}")
    for inputs in design.sites:
        if len(inputs) < design.inputs:
            parts.append(f"share settings of {listing(names[j] for j in inputs)}")
    if design.clustered:
        parts.append(f"form {len(design.centres):,} clusters")
    if design.supports:
        parts.append("keep to a part of their box")
    if design.replication > 1.05:
        parts.append(f"repeat each point {design.replication:.3g} times on average")
    return " and ".join(parts) or "are spread out, with no levels, clusters or replicates"


def _unknowns(design: Design, names: Sequence[str]) -> Iterator[tuple[str, str]]:
    counts = {names[j]: len(design.levels[j]) for j in design.held_out_levels}
    if two := [name for name, count in counts.items() if count == 2]:
        yield (
            "two_levels",
            f"There are only two levels of {listing(two)}, which show no curvature. Between them, "
            "the error bars are an assumption. Add runs between the levels.",
        )
    if few := [name for name, count in counts.items() if 2 < count < 6]:
        yield (
            "few_levels",
            f"There are under six levels of {listing(few)}. What happens between them is not seen, "
            "and the error there is a rough estimate. Add runs between the levels.",
        )
    if design.grouped and design.groups < 10:
        yield (
            "few_sites",
            f"The runs form only {design.groups} separate groups, too few to measure the error "
            "between them. Add runs at new settings, not more at these.",
        )
    if design.distance_ratio <= 0.45:
        yield (
            "gaps",
            "Most of the box is much farther from the runs than they are from each other, so "
            "cross-validation understates the error there. Add runs in the empty parts.",
        )


def _inseparable(design: Design, names: Sequence[str], x: Floats) -> Iterator[str]:
    for part in design.supports:
        cause = _SUPPORTS[part.kind].format(listing(names[j] for j in part.inputs))
        unknown = (
            "interactions are unknown" if part.kind == "axes" else "effects cannot be separated"
        )
        yield (
            f"{cause}, so their {unknown}. Nothing is known of other combinations, which are "
            "marked as extrapolated. Add runs that vary them all independently."
        )
    if triples := _aliased_inputs(design, x):
        first, second, third = (repr(names[j]) for j in triples[0])
        more = f" There are {len(triples):,} such triples." * (len(triples) > 1)
        yield (
            f"The effect of {first} is aliased with the interaction of {second} and {third}: only "
            f"half of their combinations were run.{more} Add the runs with every level reversed."
        )


def _next_runs(state: EmulatorState) -> Iterator[Finding]:
    """Advise on further runs for each output whose error is over a twentieth of its spread."""
    for output, model, row in zip(state.outputs, state.models, relevance(state), strict=True):
        if not output.width:
            continue
        sizes = [(column.new_point_rmse, column.noise_sd) for column in model.accuracy]
        error, noise = np.sqrt(np.average(np.square(sizes), 0, output.explained))
        if error < 0.05:
            continue
        if noise > 0.8 * error:
            advice = (
                f"Most of the error of {output.name!r} looks like noise, which more runs will not "
                "remove. If the simulator has none, look for a missing input."
            )
        else:
            strongest = [state.inputs.names[j] for j in np.argsort(-row) if row[j] >= row.max() / 2]
            advice = (
                f"The error of {output.name!r} is about {error:.0%} of its spread, and it changes "
                f"fastest along {listing(strongest, 4)}. More runs would help: "
                "distgp.design.propose places them."
            )
        yield Finding(output.name, "next_runs", NOTE, advice)


def design_findings(state: EmulatorState, design: Design, x: Floats) -> list[Finding]:
    """The findings about the design, starting with its description.

    ``x`` is a sample of the runs, in the unit box.
    """
    names = state.inputs.coordinate_names
    recognised = (
        f"The {state.table.size:,} runs {_structure(design, names)}. Cross-validation: "
        f"{design.hold_out(names)}."
    )
    limits = [Finding("", kind, WARNING, text) for kind, text in _unknowns(design, names)]
    limits += [Finding("", "inseparable", WARNING, text) for text in _inseparable(design, names, x)]
    advice = (
        f"Run a Latin hypercube of {10 * len(names)} or more points over the whole box, from "
        "distgp.design.latin_hypercube. Score the emulator on those runs, then update it with them."
    )
    next_runs = [Finding("", "next_runs", NOTE, advice)] if limits else _next_runs(state)
    return [Finding("", "design", NOTE, recognised), *limits, *next_runs]
