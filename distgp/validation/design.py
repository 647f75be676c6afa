"""The structure of an ensemble's inputs, which decides what must be held out together."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from distgp.blocks.duplicates import fingerprints
from distgp.errors import listing
from distgp.types import JSON, Bools, Floats, Labels
from distgp.validation.clusters import match_distances, nearest_centres
from distgp.validation.levels import (
    distinct_count,
    find_levels,
    level_numbers,
    partly_levelled,
    repeating_together,
    swept_inputs,
)
from distgp.validation.support import (
    Support,
    find_axes,
    find_curves,
    find_subspace,
    lies_on_paths,
    support,
)

SAMPLE = 100_000
"""The largest number of runs from which a design is recognised."""
_REFERENCE = 1000
_PLAIN = "inputs", "groups", "replication", "discrete", "sites", "clustered", "distance_ratio"


@dataclass(frozen=True, eq=False)
class Design:
    """The levels, groups and supports that were recognised in an ensemble's inputs.

    Inputs are numbered among the numeric ones that vary, and values are in the unit box.
    """

    inputs: int
    groups: int
    """The number of separate pieces of evidence that the hold-out gives."""
    replication: float = 1.0
    """The mean number of runs at each distinct point."""
    levels: dict[int, Floats] = field(default_factory=dict)
    discrete: Sequence[int] = ()
    """The inputs with levels, such as switches, that nobody is expected to set between them."""
    sites: Sequence[Sequence[int]] = ()
    """Runs that agree in any of these sets of inputs are held out together."""
    clustered: Sequence[int] = ()
    centres: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """The clusters' centres, in the ``clustered`` inputs.

    Runs with the same nearest centre are held out together.
    """
    distance_ratio: float = 1.0
    """The distance from a held-out run to the others, over that from a new point to the runs."""
    supports: tuple[Support, ...] = ()
    categories: tuple[Floats, ...] = ()
    """The coordinates of each category's levels. In a point they follow the numeric inputs."""

    @property
    def grouped(self) -> bool:
        return bool(self.sites or self.clustered)

    @property
    def pooled(self) -> bool:
        """Whether replicates are so many that methods may work on their means."""
        return self.replication >= 3

    @property
    def structured(self) -> bool:
        return bool(self.grouped or self.levels)

    @property
    def held_out_levels(self) -> list[int]:
        """The inputs whose levels cross-validation holds out."""
        return [j for j in self.levels if j not in self.discrete]

    @property
    def few_levelled(self) -> tuple[int, ...]:
        """The inputs with so few levels that a warp could move them anywhere, and go unnoticed."""
        return tuple(j for j, levels in self.levels.items() if len(levels) < 6)

    @property
    def resembles_prediction(self) -> bool:
        """Whether held-out errors are much like those at new points anywhere in the box."""
        enough_levels = not set(self.few_levelled) & set(self.held_out_levels)
        enough_groups = not self.grouped or self.groups >= 10
        return enough_levels and enough_groups and not self.supports and self.distance_ratio > 0.45

    def group_labels(self, x: Floats) -> Labels:
        """The group of each run in each grouping, as (grouping, run)."""
        labels = [fingerprints(x[:, list(inputs)]) >> np.uint64(32) for inputs in self.sites]
        if self.clustered:
            labels.append(nearest_centres(self.centres, x[:, list(self.clustered)]))  # type: ignore[arg-type]
        return np.array([row.astype(np.uint16) for row in labels], np.uint16).reshape(-1, len(x))

    def level_labels(self, x: Floats) -> Labels:
        """The number of each run's level, as (input with levels, run)."""
        labels = [level_numbers(x[:, j], levels) for j, levels in self.levels.items()]
        return np.array(labels, np.uint16).reshape(-1, len(x))

    def excludes(self, x: Floats) -> Bools:
        """Flag the points that lie off a subspace or the paths that the runs keep to."""
        excluded = np.zeros(len(x), bool)
        finite = np.isfinite(x).all(axis=1)
        for part in self.supports:
            excluded[finite] |= part.excludes(x[finite])
        return excluded

    def is_between_counts(self, x: Floats) -> Bools:
        """Flag the points with a `discrete` input off its levels, which no hold-out has tested."""
        between = np.zeros(len(x), bool)
        for j in self.discrete:
            levels = self.levels[j]
            nearest = levels[level_numbers(np.nan_to_num(x[:, j]), levels)]
            between |= np.abs(x[:, j] - nearest) > 0.1 * np.diff(levels).min()
        return between

    def reference(self, at_levels: Sequence[int] | None = None, widened: bool = False) -> Floats:
        """Draw uniform points, as predictions are taken to be, with some inputs at their levels.

        A few runs do not reach the ends of the box that they were drawn from. With ``widened``, the
        points do.
        """
        rng = np.random.default_rng(0)
        x = rng.random((_REFERENCE, self.inputs))
        if widened:
            continuous = [j for j in range(self.inputs) if j not in self.levels]
            x[:, continuous] += (x[:, continuous] - 0.5) / max(self.groups, 10)
        for j in self.discrete if at_levels is None else at_levels:
            x[:, j] = rng.choice(self.levels[j], len(x))
        return np.hstack([x, *(rng.choice(levels, len(x)) for levels in self.categories)])

    def state(self) -> tuple[JSON, dict[str, Floats]]:
        attrs = {name: getattr(self, name) for name in _PLAIN}
        attrs["levels"] = list(self.levels)
        attrs["supports"] = [{"kind": s.kind, "radius": s.radius} for s in self.supports]
        arrays = {f"levels_of_{j}": levels for j, levels in self.levels.items()}
        for i, part in enumerate(self.supports):
            arrays |= {
                f"support_{i}_projection": part.projection,
                f"support_{i}_points": part.points,
            }
        attrs["categories"] = [levels.tolist() for levels in self.categories]
        return attrs, arrays | {"centres": self.centres}

    @staticmethod
    def restore(attrs: JSON, arrays: Mapping[str, Floats]) -> Design:
        supports = [
            Support(
                s["kind"],
                arrays[f"support_{i}_projection"],
                arrays[f"support_{i}_points"],
                s["radius"],
            )
            for i, s in enumerate(attrs["supports"])
        ]
        levels = {j: arrays[f"levels_of_{j}"] for j in attrs["levels"]}
        plain = {name: attrs[name] for name in _PLAIN}
        plain["categories"] = tuple(np.array(levels) for levels in attrs["categories"])
        return Design(**plain, levels=levels, centres=arrays["centres"], supports=tuple(supports))

    def hold_out(self, names: Sequence[str]) -> str:
        """Describe in words what cross-validation leaves out."""
        parts = []
        for inputs in self.sites:
            shared = listing(names[j] for j in inputs) if len(inputs) < self.inputs else "inputs"
            parts.append(f"runs with the same {shared}")
        if self.clustered:
            parts.append(f"each of {len(self.centres):,} clusters of runs")
        if self.held_out_levels:
            parts.append(f"whole levels of {listing(names[j] for j in self.held_out_levels)}")
        return f"holding out {'; '.join(parts)}" if parts else "leave-one-out"


def _levels_and_sites(x: Floats) -> tuple[dict[int, Floats], list[tuple[int, ...]], list[int]]:
    """Find the inputs' levels, the sets of inputs that form sites, and the continuous inputs.

    The values of a continuous input do not repeat on levels. ``x`` has no two rows alike.
    """
    count, inputs = x.shape
    levels = {j: values for j in range(inputs) if (values := find_levels(x[:, j])) is not None}
    codes = x.copy()
    for j, values in levels.items():
        codes[:, j] = level_numbers(x[:, j], values)
    together = repeating_together(codes)
    joined = {j for members in together for j in members}
    levels = {j: values for j, values in levels.items() if j not in joined}
    continuous = [j for j in range(inputs) if j not in levels]
    sites = [tuple(s) for s in together if distinct_count(x[:, s]) < 0.95 * count]
    swept = swept_inputs(codes) if levels else []
    settings = tuple(j for j in range(inputs) if j not in swept)
    combinations = math.prod(distinct_count(codes[:, [j]]) for j in settings)
    if swept and not together and distinct_count(codes[:, settings]) < combinations / 2:
        sites.append(settings)
    # Rounded values repeat too, but far more finely than the runs are spaced.
    most = int(max(2 * count ** (1 / inputs), min(12, count / 3)))
    levels = {j: values for j, values in levels.items() if len(values) <= most or j in swept}
    mixed = [j for j in continuous if j not in joined and partly_levelled(x[:, j], 2 * most)]
    if np.mean([(x[:, mixed] == row[mixed]).any(axis=1) for row in x[:20]]) < 0.6:
        sites += [(j,) for j in mixed]
    return levels, sites, continuous


def _discrete(levels: dict[int, Floats], frames: Floats, real: Sequence[int]) -> tuple[int, ...]:
    """The inputs that are switches or consecutive whole numbers, if some other input is neither."""
    discrete = []
    for j, values in levels.items():
        physical = frames[j, 0] + values * (frames[j, 1] - frames[j, 0])
        counting = np.allclose(physical, np.round(physical[0]) + np.arange(len(values)), atol=1e-6)
        if counting and j in real:
            continue
        if (counting and len(values) <= 20) or (len(values) == 2 and len(levels) < len(frames)):
            discrete.append(j)
    return tuple(discrete) if len(discrete) < len(frames) else ()


def _with_clusters(design: Design, x: Floats, continuous: list[int]) -> Design:
    """Group nearby runs, if held-out runs would else be far nearer to others than new points."""
    reference = design.reference(list(design.levels))
    dependent = set()
    for part in design.supports:
        if part.kind == "subspace":
            reference -= (reference - x.mean(axis=0)) @ part.projection @ part.projection.T
        else:
            dependent.add(int(np.argmax(part.projection[:, 1])))
    everything = [j for j in range(design.inputs) if j not in dependent]
    # Runs that are lined up along an input's levels may be clustered in the other inputs.
    choices = (
        [j for j in continuous if j in everything],
        [j for j in everything if j not in design.levels],
    )
    for inputs in dict.fromkeys(tuple(choice or everything) for choice in choices):
        projected = x[:, inputs]
        match = match_distances(projected, reference[:, inputs].clip(0, 1), design.group_labels(x))
        if len(match.centres):
            break
    design = replace(design, distance_ratio=min(match.ratio, 1e3))
    if not len(match.centres):
        return design
    design = replace(design, clustered=tuple(inputs), centres=match.centres)
    if match.ratio < 0.45 or (not design.sites and lies_on_paths(projected)):
        paths = support("paths", np.eye(design.inputs)[:, inputs], projected, match.distance)
        design = replace(design, supports=(*design.supports, paths))
    return design


def recognise(
    sample: Floats, frames: Floats, categories: Sequence[Floats] = (), real: Sequence[int] = ()
) -> Design:
    """Recognise the design of a ``sample`` of runs in random order.

    ``frames`` (input, 2) holds the physical values of 0 and 1. Nobody predicts between the levels
    of a category, so only the numbers set the hold-out. The ``real`` inputs are not counts, even if
    their levels are whole numbers.
    """
    if not categories:
        return _of_numbers(sample, frames, real)
    numbers = sample[:, : len(frames)]
    count = len(np.unique(fingerprints(sample)))
    replication = len(sample) / count
    if len(frames) and len(np.unique(fingerprints(numbers))) >= 10:
        design = _of_numbers(numbers, frames, real)
    else:
        sites = (tuple(range(sample.shape[1])),) * (replication > 1.05)
        design = Design(len(frames), count, sites=sites)
    return replace(design, replication=replication, categories=tuple(categories))


def _of_numbers(sample: Floats, frames: Floats, real: Sequence[int]) -> Design:
    x = sample[np.sort(np.unique(fingerprints(sample), return_index=True)[1])]
    count, inputs = x.shape
    replication = len(sample) / count
    everything = [tuple(range(inputs))] * (replication > 1.05)
    design = Design(inputs, count, replication, sites=tuple(everything))
    if axes := find_axes(x):
        return replace(design, supports=(axes,))
    levels, sites, continuous = _levels_and_sites(x) if inputs > 1 else ({}, [], [0])
    subspace = find_subspace(x[:20_000])
    supports = [subspace] if subspace else []
    supports += [c for c in find_curves(x) if not subspace or {*c.inputs} - {*subspace.inputs}]
    discrete = _discrete(levels, frames, real)
    design = replace(design, levels=levels, discrete=discrete, supports=tuple(supports))
    design = _with_clusters(replace(design, sites=tuple(sites or everything)), x, continuous)
    groups = [len(np.unique(labels)) for labels in design.group_labels(x)]
    return replace(design, groups=min([count, *groups]))
