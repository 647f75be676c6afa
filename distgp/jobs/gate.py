"""Scores for a version, and the reasons for which it may not be published."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distgp.emulator.emulator import Emulator
from distgp.emulator.score import cross_validation, score_table
from distgp.jobs.changes import Digests
from distgp.jobs.spec import Validation

Scores = dict[str, dict[str, Any]]
Paired = Callable[[str], tuple[float, float] | None]
"""An output's CRPS in the current version and the new one, if they can be scored alike."""

_SAMPLE = 2000
_ROUNDING = 1e-5
"""A relative error below which scores rise and fall by chance."""


def score(emulator: Emulator, held_out: Any, digests: Digests) -> Scores:
    """Score an emulator on held-out runs, or else by cross-validation.

    Cross-validation takes the runs with the least digests, so versions share most of theirs.
    """
    if held_out is None:
        rows = np.sort(np.argpartition(digests[0], min(_SAMPLE, digests.shape[1] - 1))[:_SAMPLE])
        table = score_table(cross_validation(emulator._predictor, rows), 0.95)
    else:
        table = emulator.score(held_out)
    frame = table.to_dataframe()
    return {
        str(name): {str(k): v if np.isfinite(v) else None for k, v in row.items()}
        for name, row in frame.to_dict("index").items()
    }


def _worse(before: float, after: float, rules: Validation) -> bool:
    return after > (1 + rules.max_worsening) * before


def objections(scores: Scores, earlier: Scores, rules: Validation, paired: Paired) -> list[str]:
    """The reasons not to publish a version.

    A rise in CRPS counts only if it stands when ``paired`` asks both versions one question.
    """
    reasons = []
    for name, row in scores.items():
        before = earlier.get(name, {}).get("crps")
        after = row["crps"] or np.inf
        error = row["relative_error"] or 0.0
        if before and row["relative_error"] is None:
            reasons.append(f"{name!r} has become constant")
        elif before and error > _ROUNDING and _worse(before, after, rules):
            before, after = paired(name) or (before, after)
            if _worse(before, after, rules):
                reasons.append(
                    f"the CRPS of {name!r} rose from {before:.3g} to {after:.3g}, "
                    f"beyond max_worsening = {rules.max_worsening:g}"
                )
        if error > (rules.max_relative_error or np.inf):
            reasons.append(
                f"the relative error of {name!r} is {error:.3g}, above {rules.max_relative_error:g}"
            )
        if row["coverage"] < (rules.min_coverage or 0):
            reasons.append(
                f"the coverage of {name!r} is {row['coverage']:.3f}, below {rules.min_coverage:g}"
            )
    return reasons
