"""Ask two versions the same question: the runs that both hold, with the same runs held out.

The new runs would be no fair test, as only one version was fitted to them. Nor would either
version's own hold-out, which follows its design. So a run is held out with all that either
design holds out with it, and both versions keep their parameters.
"""

from typing import NamedTuple

import numpy as np

from distgp.emulator.predict import Predictor
from distgp.emulator.score import held_out_comparison
from distgp.emulator.splitting import design_splitter
from distgp.jobs.changes import Digests
from distgp.scores import pointwise
from distgp.types import Floats, Ints
from distgp.validation.holdout import Splitter

_SAMPLE = 2000
_FEWEST_RUNS = 10
_FEWEST_RESERVED = 200
"""Two fits of networks reserve few of the same runs, and then their own scores are surer."""


class Version(NamedTuple):
    predictor: Predictor
    digests: Digests


def _shared_rows(versions: tuple[Version, Version], name: str) -> Ints:
    """The positions of the runs that both versions can score, as (version, run).

    Changed runs count if few are unchanged.
    """
    usable = []
    for predictor, digests in versions:
        output = next(o for o in predictor.state.outputs if o.name == name)
        rows = predictor.scored_rows(output, np.flatnonzero(predictor.state.table.valid()))
        assert rows is not None
        usable.append(rows[rows < digests.shape[1]])
    first, second = (v.digests[:, rows] for v, rows in zip(versions, usable, strict=True))
    same_inputs, unchanged = (
        np.intersect1d(a, b, return_indices=True)[1:] for a, b in zip(first, second, strict=True)
    )
    matches = unchanged if len(unchanged[0]) >= len(same_inputs[0]) / 2 else same_inputs
    return np.array([rows[found[:_SAMPLE]] for rows, found in zip(usable, matches, strict=True)])


def _hold_outs(predictor: Predictor, versions: tuple[Version, Version]) -> list[Splitter]:
    """The groups of both designs, on one version's runs: once for each input with levels."""
    groups = []
    levels = []
    for owner, _ in versions:
        design = owner.design
        splitter = design_splitter(design, predictor.state.table, owner.state.inputs)
        groups += list(splitter.groups)
        for j, labels in zip(design.levels, splitter.levels, strict=True):
            if j in design.held_out_levels and len(design.levels[j]) > 2:
                levels.append(labels)
    none = np.empty((0, 0), np.uint16)
    groupings = [[*groups, labels] for labels in levels] or [groups]
    return [
        Splitter(predictor.design, np.array(labels) if labels else none, none, named=True)
        for labels in groupings
    ]


def _crps(predictor: Predictor, name: str, rows: Ints, splitter: Splitter) -> Floats:
    output = next(o for o in predictor.state.outputs if o.name == name)
    if predictor.state.model(output).reserved is not None:
        splitter = predictor.splitter  # It has seen neither these runs nor their groups.
    _, _, truth, predicted, _ = held_out_comparison(predictor, output, rows, splitter)
    return pointwise(truth, predicted)["crps"].ravel()


def paired_crps(old: Version, new: Version, name: str) -> tuple[float, float] | None:
    """One output's CRPS in each version, unless they share too few runs."""
    versions = old, new
    shared = _shared_rows(versions, name)
    reserves = any(
        model.reserved is not None for v in versions for model in v.predictor.state.models
    )
    if shared.shape[1] < (_FEWEST_RESERVED if reserves else _FEWEST_RUNS):
        return None
    means = []
    for (predictor, _), rows in zip(versions, shared, strict=True):
        splitters = _hold_outs(predictor, versions)[: len(rows)]
        scores = [
            _crps(predictor, name, rows[i :: len(splitters)], splitter)
            for i, splitter in enumerate(splitters)
        ]
        means.append(float(np.nanmean(np.concatenate(scores))))
    return means[0], means[1]
