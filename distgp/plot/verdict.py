"""Whether to trust an emulator, and where not to, in plain words."""

from typing import Any, NamedTuple

import numpy as np

from distgp.emulator.score import Comparison
from distgp.encoding.inputs import InputSpace

TRUST, CARE, DISTRUST = range(3)
HEADINGS = ("Trust it within the training box", "Use it with care", "Do not trust it")


class Verdict(NamedTuple):
    level: int
    summary: str
    cautions: list[str]


def _weakness(error: Any, covered: Any, whole: float, runs: int) -> tuple[float, str]:
    """How far some errors are worse than chance allows, and in what way."""
    kept = np.isfinite(covered)
    if runs < 10 or not kept.any():
        return 0.0, ""
    held = np.mean(covered[kept])
    ratio = np.sqrt(np.mean(error[kept] ** 2)) / whole
    if held < min(0.88, 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)):
        return 10 - held, f"the 95% intervals hold only {held:.0%} of true values"
    return (ratio, f"errors are {ratio:.1f} times the overall RMSE") if ratio > 1.8 else (0.0, "")


def weak_places(compared: Comparison, space: InputSpace) -> list[tuple[float, str]]:
    """The worst fifth of each input, and of each of a field's dimensions, if it is clearly bad."""
    error = compared.errors
    covered = compared.covered
    output = compared.output
    whole = np.sqrt(np.nanmean(error**2)) or 1.0
    inputs = zip(space.names, compared.inputs.T, space.used, strict=True)
    axes = [(name, 0, values) for name, values, used in inputs if used]
    for axis, dim in enumerate(output.dims, 1):
        axes.append(
            (
                dim,
                axis,
                output.coords[dim].values if dim in output.coords else np.arange(error.shape[axis]),
            )
        )
    found = []
    for name, axis, values in axes:
        order = np.argsort(values)[: np.sum(values == values)]
        fifths = [fifth for fifth in np.array_split(order, 5) if len(fifth)]
        faults = [
            _weakness(
                error.take(fifth, axis),
                covered.take(fifth, axis),
                whole,
                len(error) if axis else len(fifth),
            )
            for fifth in fifths
        ]
        (weight, fault), fifth = max(zip(faults, fifths, strict=True), key=lambda pair: pair[0])
        if weight:
            low, high = (
                f"{v:.4g}" if isinstance(v, float | np.floating) else v
                for v in values[fifth[[0, -1]]]
            )
            found.append((weight, f"Where {name} is from {low} to {high}, {fault}."))
    return sorted(found, reverse=True)[:4]


def judge(
    scores: dict[str, float],
    compared: Comparison,
    space: InputSpace,
    about: dict[str, Any],
    crossed: bool,
) -> Verdict:
    if not about["models"]:
        same = not scores["rmse"]
        return Verdict(
            TRUST if same else DISTRUST,
            "It is the same in every training run"
            + ("." if same else ", but not in the held-out runs."),
            [],
        )
    error = scores["relative_error"]
    held = scores["coverage"]
    runs = len(compared.truth)
    chance = 2 * np.sqrt(0.95 * 0.05 / runs)
    places = weak_places(compared, space)
    noise = (
        about["models"][0]["noise_sd"] / scores["rmse"]
        if not about["sizes"] and scores["rmse"]
        else 0.0
    )
    noisy = noise > 0.8
    narrow = held < min(0.92, 0.95 - chance)
    rules = [
        (DISTRUST, held < min(0.8, 0.95 - chance), "Its error bars are far too narrow."),
        (
            DISTRUST,
            error > (0.95 if noisy else 0.7),
            "It is little better than the mean of the runs. Add runs, or look for a missing input.",
        ),
        (CARE, narrow and held >= 0.8, "Its error bars are somewhat too narrow."),
        (
            CARE,
            0.25 < error <= 0.7 and not noisy,
            "Its errors are a large part of the variation. More runs would help.",
        ),
        (
            CARE,
            crossed and runs < 200,
            f"With {runs} runs, cross-validation flatters it. Check it on runs that it has not "
            "seen.",
        ),
        (CARE, not crossed and runs < 30, f"Only {runs} held-out runs are too few to be sure."),
        (TRUST, noisy, "Most of the error is the simulator's own noise."),
        (TRUST, held > 0.995 and runs > 100, "Its error bars are wider than they need be."),
        *((CARE if weight > 9 else TRUST, True, text) for weight, text in places),
        *((CARE, True, text) for text in about["models"][0]["warnings"]),
    ]
    found = [(level, text) for level, holds, text in rules if holds]
    share = float(f"{100 * error:.2g}")
    summary = (
        f"Its typical error is {share:g}% of the variation between runs, and its 95% intervals "
        f"hold {100 * held:.1f}% of true values."
    )
    return Verdict(
        max((level for level, _ in found), default=TRUST), summary, [text for _, text in found]
    )
