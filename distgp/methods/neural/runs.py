"""The runs as a network gets them: some reserved to test it, and the rest shuffled into pieces.

A network has seen every run that trains it, and errs half as much there. So the reserved runs
never train it. The pieces are read a bounded number at a time, however many the runs are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.journal import checksum, digest
from distgp.blocks.storage import ArrayStore, MemoryArrayStore
from distgp.blocks.tasks import run
from distgp.methods.moves import CALIBRATING
from distgp.networks.perceptron import Reals
from distgp.types import Bools, Floats, Ints, Labels
from distgp.validation.holdout import Splitter

RESERVED_SHARE = 8
"""At most one in so many runs, groups or levels is reserved."""
_LEAST_GROUPS = 100
_PIECE = 2048
_BUFFER = 16_000_000
"""The most values that a task holds: 64 MB."""


def network_inputs(x: Floats) -> Floats:
    """The inputs (input, point) with unit variance, from (point, input) in the unit box."""
    return (x.T - 0.5) * np.sqrt(12)


class Reserve(NamedTuple):
    """The runs that stay out of the training."""

    tested: Ints
    """The runs that test the network, ascending."""
    groups: Sequence[tuple[Labels, Ints]] = ()
    """Groupings of the whole archive, each with those of its labels that stay out."""

    def holds(self, ids: Ints) -> Bools:
        flags = np.isin(ids, self.tested)
        for labels, chosen in self.groups:
            flags |= np.isin(labels[ids], chosen)
        return flags


def choose_reserve(candidates: Ints, size: int, splitter: Splitter) -> Reserve:
    """Reserve the first of some runs, with their groups, and every eighth level of an input."""
    count = int(np.clip(size // RESERVED_SHARE, 2, min(1000 + size // 100, CALIBRATING)))
    # Runs whose gaps were filled come last.
    filled = np.isin(candidates, () if splitter.inexact is None else splitter.inexact)
    candidates = candidates[np.argsort(filled, kind="stable")]
    design = splitter.design
    groups = []
    for labels in splitter.groups[-1:]:
        own = labels[candidates]
        in_turn = own[np.sort(np.unique(own, return_index=True)[1])]
        enough = max(_LEAST_GROUPS, count * design.groups // size)
        groups.append((labels, in_turn[: max(min(enough, len(in_turn) // RESERVED_SHARE), 1)]))
    for j, labels in zip(design.levels, splitter.levels, strict=False):
        if j in design.held_out_levels:
            inner = np.arange(RESERVED_SHARE // 2, len(design.levels[j]) - 1, RESERVED_SHARE)
            groups.append((labels, inner))
    if groups:
        candidates = candidates[Reserve(candidates[:0], groups).holds(candidates)]
    return Reserve(np.sort(candidates[: CALIBRATING if groups else count]), groups)


class _Piece(NamedTuple):
    name: str
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Shuffled:
    """Training runs in single precision. A row has the `network_inputs`, and then the targets."""

    storage: ArrayStore
    pieces: Sequence[_Piece]
    """Each is a random sample of one part of the archive."""
    inputs: int
    outputs: int
    box: Floats
    """The least and the greatest inputs (2, input): the unit box, or more after an update."""
    last_run: int
    key: str
    """A digest of the values."""

    @property
    def size(self) -> int:
        return sum(stop - start for _, start, stop in self.pieces)

    def _read(self, pieces: Sequence[_Piece]) -> Reals:
        width = self.inputs + self.outputs
        rows = np.empty((sum(stop - start for _, start, stop in pieces), width), np.float32)
        at = 0
        for name, start, stop in pieces:
            values = self.storage.get(name, start * width, stop * width, np.float32)
            rows[at : at + stop - start] = values.reshape(-1, width)
            at += stop - start
        return rows

    def _split(self, rows: Reals) -> tuple[Reals, Reals]:
        columns = np.ascontiguousarray(rows.T)
        return columns[: self.inputs], columns[self.inputs :]

    def piece(self, number: int) -> tuple[Reals, Reals]:
        """The inputs (input, run) and the targets (output, run) of one piece."""
        return self._split(self._read([self.pieces[number]]))

    def sample(self, count: int) -> tuple[Reals, Reals]:
        """The same for about ``count`` runs from all over the archive."""
        order = np.random.default_rng(0).permutation(len(self.pieces))[:64]
        chosen = [self.pieces[i] for i in order]
        share = min(count / sum(stop - start for _, start, stop in chosen), 1.0)
        ends = [start + int(np.ceil(share * (stop - start))) for _, start, stop in chosen]
        cut = [piece._replace(stop=end) for piece, end in zip(chosen, ends, strict=True)]
        return self._split(self._read(cut))

    def batches(self, size: int, rng: np.random.Generator) -> Iterator[tuple[Reals, Reals]]:
        """Random batches without end. Every run comes once before any comes again."""
        most = max(_BUFFER // (_PIECE * (self.inputs + self.outputs)), 1)
        buffers = -(-len(self.pieces) // most)
        rows = self._read(self.pieces if buffers == 1 else [])
        while True:
            for numbers in np.array_split(rng.permutation(len(self.pieces)), buffers):
                if buffers > 1:
                    del rows
                    rows = self._read([self.pieces[i] for i in numbers])
                for batch in np.array_split(rng.permutation(len(rows)), max(len(rows) // size, 1)):
                    yield self._split(rows[batch])


def _shuffle_part(
    part: tuple[int, Callable[[], Runs]], reserve: Reserve, scales: Floats, storage: ArrayStore
) -> tuple[Runs, int, int, Floats, int]:
    """Store a part's training runs. Return its tested runs, count, checksum, box and last run."""
    number, read = part
    runs = read()
    kept = np.random.default_rng(number).permutation(np.flatnonzero(~reserve.holds(runs.ids)))
    blocks = network_inputs(runs.x[kept]).T, runs.y[kept] * scales
    rows = np.ascontiguousarray(np.hstack(blocks, dtype=np.float32))
    if len(rows):
        storage.put(f"part-{number}", rows, np.float32)
    tested = runs.take(np.isin(runs.ids, reserve.tested))
    box = np.array([runs.x.min(axis=0, initial=0.0), runs.x.max(axis=0, initial=1.0)])
    return tested, len(rows), checksum(rows), box, int(runs.ids.max(initial=0))


def shuffle(column: Column, reserve: Reserve, scales: Floats) -> tuple[Shuffled, Runs]:
    """The training runs, whose targets are the columns times ``scales``, and the tested runs."""
    storage = column.storage.scratch() if column.storage else MemoryArrayStore()
    parts = list(enumerate(column.parts))
    common = reserve, scales, storage
    results = run(_shuffle_part, parts, *common, name="Shuffling runs", local=not storage.shared)
    tested, counts, checksums, boxes, lasts = zip(*results, strict=True)
    pieces = [
        _Piece(f"part-{number}", start, min(start + _PIECE, count))
        for number, count in enumerate(counts)
        for start in range(0, count, _PIECE)
    ]
    sizes = column.sample.x.shape[1], len(scales)
    box = np.array([np.min(boxes, axis=(0, 1)), np.max(boxes, axis=(0, 1))])
    return Shuffled(storage, pieces, *sizes, box, max(lasts), digest(checksums)), Runs.join(tested)
