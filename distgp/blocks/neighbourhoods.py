"""Some runs with their nearest neighbours among all the runs, as patches that fit a task."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.index import Index
from distgp.blocks.ordering import Embedding, Patch
from distgp.blocks.routing import map_points
from distgp.blocks.tasks import run
from distgp.kernels.search import make_queries
from distgp.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Finder:
    """A search for the other runs near a run. A row is the run's inputs, then its id."""

    index: Index
    embed: Embedding
    count: int
    beyond: float
    """The squared distance within which a run counts as a copy, and is skipped."""

    @property
    def task_size(self) -> int:
        return self.index.task_size

    @property
    def stored_blocks(self) -> int:
        return self.index.stored_blocks

    def route(self, rows: Floats) -> Ints:
        return self.index.route(self.embed(rows[:, :-1]))

    def ids(self, rows: Floats) -> Floats:
        queries = make_queries(self.embed(rows[:, :-1]), skip=rows[:, -1], beyond=self.beyond)
        found = np.empty((len(rows), self.count))
        for which, near, sets, _ in self.index.search(queries, self.count):
            found[which] = np.where(sets < 0, -1, near[sets, self.index.dims])
        return found


def neighbour_sets(finder: Finder, runs: Runs) -> Ints:
    """The ids of each run's neighbours, as (run, neighbours + 1).

    They come nearest first and padded with -1, and the run's own id is last.
    """
    rows = np.column_stack([runs.x, runs.ids])
    near = map_points(Finder.ids, finder, rows, "Finding neighbours")
    return np.column_stack([near, runs.ids]).astype(np.int64)


def _pick(read: Callable[[], Runs], ids: Ints, value: Callable[[Runs], Floats]) -> Runs:
    runs = read()
    if len(runs.ids):
        within = ids[slice(*np.searchsorted(ids, [runs.ids[0], runs.ids[-1] + 1]))]
        runs = runs.take(np.searchsorted(runs.ids, within))
    return runs._replace(y=value(runs))


def gather_runs(column: Column, ids: Ints, value: Callable[[Runs], Floats]) -> Runs:
    """The runs with these ids, once each and in order, from one pass over the column's parts."""
    ids = np.sort(ids)
    ids = ids[np.diff(ids, prepend=-1) > 0]
    local = column.storage is None
    return Runs.join(run(_pick, column.parts, ids, value, name="Sampling runs", local=local))


def gather_patches(
    column: Column, sets: Sequence[Ints], value: Callable[[Runs], Floats]
) -> list[Patch]:
    """A patch for each of some `neighbour_sets`."""
    runs = gather_runs(column, np.concatenate([named.ravel() for named in sets]), value)
    patches = []
    for named in sets:
        used, numbers = np.unique(named[named >= 0], return_inverse=True)
        places = np.full(named.shape, -1)
        places[named >= 0] = numbers
        x, y, _ = runs.take(np.searchsorted(runs.ids, used))
        patches.append(Patch(x, y, places, used))
    return patches
