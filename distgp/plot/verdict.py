"""Whether to trust an emulator, and where not to, in plain words."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.findings import SERIOUS, Finding
from distgp.emulator.score import Comparison, Comparisons, seen_share
from distgp.emulator.splitting import Groups
from distgp.encoding.inputs import InputSpace
from distgp.errors import listing
from distgp.plot.canvas import value_text
from distgp.plot.cells import cell_coordinates
from distgp.types import JSON, Floats, Ints
from distgp.validation.levels import level_numbers

TRUST, CARE, DISTRUST = range(3)
HEADINGS = ("Trust it within the training box", "Use it with care", "Do not trust it")
_MAX_LABELS = 30
"""The most categories, or text labels of a dimension, that are judged one by one."""
_MAX_LEVELS = 8
"""The most distinct numbers that are judged one by one."""


class Evidence(NamedTuple):
    """Where the scores come from."""

    cross_validated: bool
    resembles_prediction: bool
    """Whether the design has a hold-out that is like prediction anywhere in the box."""
    near_twins: bool
    """Whether the scored runs may share a level or a site with the runs that predict them."""
    findings: Sequence[Finding]
    seen: float
    """The share of the test runs that are training runs."""
    untested_between: Sequence[str]
    """The inputs with levels between which no scored run lies."""
    discrete: Sequence[str]
    """The inputs that are taken to have no values between their levels."""


class Caution(NamedTuple):
    level: int
    text: str


class Verdict(NamedTuple):
    level: int
    summary: str
    cautions: list[str]

    @property
    def heading(self) -> str:
        return HEADINGS[self.level]


class Assessment(NamedTuple):
    """The verdicts on all of an emulator's outputs."""

    verdicts: dict[str, Verdict]
    """The verdict on each output, worst first."""
    shared: list[str]
    """The cautions common to all of several varying outputs. Their verdicts do not repeat them."""

    @property
    def worst(self) -> Verdict:
        return next(iter(self.verdicts.values()))

    def text(self) -> str:
        def wrapped(text: str, start: str) -> str:
            return textwrap.fill(
                text, 100, initial_indent=start, subsequent_indent=" " * len(start)
            )

        lines = [f"Verdict: {self.worst.heading}."]
        lines += [wrapped(text, "  - ") for text in self.shared]
        for name, verdict in self.verdicts.items():
            heading = f"{verdict.heading}. " if len(self.verdicts) > 1 else ""
            lines.append(wrapped(f"{name}: {heading}{verdict.summary}", "  "))
            lines += [wrapped(text, "    - ") for text in verdict.cautions]
        return "\n".join(lines)


class Weakness(NamedTuple):
    """A way in which some errors are bad. Weaknesses sort from the least to the most harmful."""

    level: int
    size: float
    text: str


def _coverage_sd(runs: int) -> float:
    return float(np.sqrt(0.95 * 0.05 / runs))


def _weakness(errors: Floats, covered: Floats, rmse: float, runs: int) -> Weakness | None:
    """The way in which some errors are worse than chance allows, if there is one."""
    kept = np.isfinite(covered)
    if runs < 10 or not kept.any():
        return None
    coverage = float(np.mean(covered[kept]))
    if coverage < min(0.88, 0.95 - 3 * _coverage_sd(runs)):
        text = f"the 95% intervals hold only {coverage:.0%} of true values"
        return Weakness(CARE, 1 - coverage, text)
    ratio = np.sqrt(np.mean(errors[kept] ** 2)) / rmse
    if ratio > 1.8:
        return Weakness(TRUST, ratio, f"errors are {ratio:.1f} times the overall RMSE")
    return None


def _coordinates(compared: Comparison, space: InputSpace) -> Iterator[tuple[str, int, Any]]:
    """Each input and each of a field's dimensions, with its axis of the errors and its values."""
    for name, values, encoder in zip(space.names, compared.inputs.T, space.encoders, strict=True):
        if encoder.used and np.isfinite(values).all():
            yield name, 0, encoder.labels(values)
        elif encoder.used and encoder.kind != "category":
            yield name, 0, values
    for axis, (dim, coordinate) in enumerate(cell_coordinates(compared.output).items(), 1):
        yield dim, axis, coordinate.values


def _parts(values: np.ndarray) -> list[Ints]:
    """The positions of each distinct value if there are few, or else of each fifth."""
    order = np.argsort(values)[: np.sum(values == values)]  # NaN and NaT sort last.
    distinct, starts = np.unique(values[order], return_index=True)
    few = _MAX_LABELS if isinstance(values[0], str | bytes) else _MAX_LEVELS
    parts = np.split(order, starts[1:]) if len(distinct) <= few else np.array_split(order, 5)
    return [part for part in parts if len(part)]


def weak_places(compared: Comparison, space: InputSpace) -> list[Caution]:
    """The worst part of each input, and of each of a field's dimensions, if it is clearly bad."""
    errors = compared.errors
    covered = compared.covered
    rmse = np.sqrt(np.nanmean(errors**2)) or 1.0
    worst = []
    for name, axis, values in _coordinates(compared, space):
        found = []
        for part in _parts(values):
            runs = len(errors) if axis else len(part)
            if weak := _weakness(errors.take(part, axis), covered.take(part, axis), rmse, runs):
                low, high = map(value_text, values[part[[0, -1]]])
                span = low if low == high else f"from {low} to {high}"
                text = f"Where {name} is {span}, {weak.text}."
                found.append(weak._replace(text=text))
        if found:
            worst.append(max(found))
    return [Caution(weak.level, weak.text) for weak in sorted(worst, reverse=True)[:4]]


def _of_scores(
    scores: dict[str, float], runs: int, about: JSON, sound: bool, rough: bool
) -> Iterator[Caution]:
    """Yield the cautions that an output's scores call for.

    Unless the runs are ``sound``, what was fitted as noise may be their faults.

    ``rough`` scores come from a hold-out that is unlike prediction at new points.
    """
    # The cautions concern new points, where the errors may be unlike the held-out ones.
    scale = scores.get("new_point_rmse", scores["rmse"]) / (scores["rmse"] or 1.0)
    error = scale * scores["relative_error"]
    coverage = scores["coverage"]
    by_chance = 0.95 - 2 * _coverage_sd(runs)
    noise = 0.0 if about["sizes"] else about["models"][0]["noise_sd"]
    noisy = sound and noise > 0.8 * scale * scores["rmse"] > 0
    if coverage < min(0.8, by_chance):
        yield Caution(DISTRUST, "Its error bars are far too narrow.")
    elif coverage < min(0.92, by_chance):
        yield Caution(CARE, "Its error bars are somewhat too narrow.")
    elif coverage > 0.995 and runs > 100 and not rough:
        yield Caution(TRUST, "Its error bars are wider than they need be.")
    if error > (0.95 if noisy else 0.7):
        yield Caution(
            DISTRUST,
            "It is little better than the mean of the runs. Add runs, or look for a missing input.",
        )
    elif noisy:
        yield Caution(TRUST, "Most of the error is the simulator's own noise.")
    elif rough and 2 * error > 0.7:
        yield Caution(
            DISTRUST,
            "Its errors are large, and between the runs they may well be twice as large. Add runs "
            "as the findings say.",
        )
    elif error > 0.25:
        yield Caution(CARE, "Its errors are a large part of the variation. More runs would help.")


def _of_evidence(evidence: Evidence, sound: bool) -> Iterator[Caution]:
    if not sound:
        yield Caution(CARE, "Some of its training runs look wrong: see the serious findings below.")
    if evidence.seen:
        yield Caution(
            CARE,
            f"{evidence.seen:.0%} of the test runs are training runs, so the scores flatter it. "
            "Use new runs, or cross-validate.",
        )
    if evidence.discrete:
        yield Caution(
            TRUST,
            f"It takes {listing(evidence.discrete)} for a count or a switch, and is not tested "
            "between the values in the runs. If such values can occur, add runs there.",
        )
    if not evidence.resembles_prediction:
        yield Caution(
            CARE,
            "The design of its runs leaves parts of the box untested, where the errors may be "
            "larger: see the findings below.",
        )
    elif evidence.near_twins:
        yield Caution(
            CARE,
            "The scored runs may share levels or sites with the runs that predict them, so errors "
            "at new points may be larger. Use the default cross-validation, or test runs that are "
            "spread over the box.",
        )
    elif evidence.untested_between:
        yield Caution(
            TRUST,
            f"A feature that lies wholly between the levels of "
            f"{listing(evidence.untested_between)} would go unseen. To be sure, score it on runs "
            "in between.",
        )


def _of_run_count(evidence: Evidence, runs: int) -> Iterator[Caution]:
    if evidence.cross_validated and runs < 200:
        yield Caution(
            CARE,
            f"With {runs} runs, cross-validation is a rough guide. Check it on runs that it has "
            "not seen.",
        )
    elif runs < 30:
        yield Caution(CARE, f"Only {runs} held-out runs are too few to be sure.")


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _is_rounding(truth: Floats) -> bool:
    """Whether many runs take only a few values, which agree to five digits in every cell."""
    cells = np.ma.masked_invalid(np.reshape(truth, (len(truth), -1)))
    agree = np.ma.all(np.ma.ptp(cells, axis=0) <= 2e-5 * np.abs(cells).max(axis=0))
    steps = np.count_nonzero(np.diff(np.sort(cells.filled(0), axis=0), axis=0), axis=0)
    return bool(agree and steps.max(initial=0) < min(10, len(truth) / 3))


def judge(
    scores: dict[str, float],
    compared: Comparison,
    space: InputSpace,
    about: JSON,
    evidence: Evidence,
) -> Verdict:
    """The verdict on one output. ``about`` is its entry in `Emulator.describe`."""
    serious = {finding.output for finding in evidence.findings if finding.severity == SERIOUS}
    sound = serious.isdisjoint(["", compared.output.name])
    cautions = list(_of_evidence(evidence, sound))
    if about["models"] and _is_rounding(compared.truth):
        summary = "It is the same in every run, but for rounding in its last digit."
    elif about["models"]:
        runs = len(compared.truth)
        summary = (
            f"Its typical error is {_percent(scores['relative_error'])} of the variation between "
            f"runs, and its 95% intervals hold {100 * scores['coverage']:.1f}% of true values."
        )
        if "new_point_rmse" in scores and scores["rmse"]:
            estimate = scores["relative_error"] * scores["new_point_rmse"] / scores["rmse"]
            summary += f" At new points, the error is estimated at {_percent(estimate)}."
        rough = evidence.cross_validated and not evidence.resembles_prediction
        cautions += _of_scores(scores, runs, about, sound, rough)
        cautions += _of_run_count(evidence, runs)
        cautions += weak_places(compared, space)
        cautions += [Caution(CARE, text) for text in about["models"][0]["warnings"]]
    else:
        summary = "It is the same in every training run."
        if scores["rmse"]:
            cautions.append(Caution(DISTRUST, "It has other values in the held-out runs."))
    cautions.sort(key=lambda caution: -caution.level)
    level = cautions[0].level if cautions else TRUST
    return Verdict(level, summary, [caution.text for caution in cautions])


def _on_levels(emulator: Emulator, compared: Comparisons) -> bool:
    """Whether most test runs lie on the levels of some input, and so test nothing between them."""
    design = emulator._predictor.design
    x = state_of(emulator).inputs.encode(next(iter(compared.values())).inputs)
    for j in design.held_out_levels:
        levels = design.levels[j]
        nearest = levels[level_numbers(np.nan_to_num(x[:, j]), levels)]
        if np.mean(np.abs(x[:, j] - nearest) < 0.05 * np.diff(levels).min()) > 0.5:
            return True
    return False


def _evidence(
    emulator: Emulator, compared: Comparisons, cross_validated: bool, by: Groups
) -> Evidence:
    design = emulator._predictor.design
    # Groups that the user names may leave a run's near twins in, if the design has any.
    named = by is not None and design.structured
    twins = named if cross_validated else _on_levels(emulator, compared)
    names = state_of(emulator).inputs.coordinate_names
    return Evidence(
        cross_validated,
        design.resembles_prediction,
        twins,
        emulator._findings,
        seen=0.0 if cross_validated else seen_share(emulator._predictor, compared),
        untested_between=[names[j] for j in design.held_out_levels if cross_validated],
        discrete=[names[j] for j in design.discrete],
    )


def assess(
    emulator: Emulator, compared: Comparisons, scores: xr.Dataset, by: Groups = None
) -> Assessment:
    """Judge every output of an emulator.

    ``scores`` are of 95% intervals, from the same kind of held-out runs as ``compared``.
    """
    space = state_of(emulator).inputs
    about = emulator.describe()["outputs"]
    rows: Any = scores.to_dataframe().to_dict("index")
    evidence = _evidence(emulator, compared, scores.attrs["hold_out"] != "test runs", by)
    verdicts = {
        name: judge(rows[name], comparison, space, about[name], evidence)
        for name, comparison in compared.items()
    }
    badness = {
        name: (verdict.level, np.nan_to_num(rows[name]["relative_error"]))
        for name, verdict in verdicts.items()
    }
    names = sorted(verdicts, key=badness.__getitem__, reverse=True)
    varying = [verdicts[name].cautions for name in names if about[name]["models"]]
    candidates = varying[0] if len(varying) > 1 else []
    shared = [text for text in candidates if all(text in cautions for cautions in varying)]
    for verdict in verdicts.values():
        verdict.cautions[:] = [text for text in verdict.cautions if text not in shared]
    return Assessment({name: verdicts[name] for name in names}, shared)
