"""Name some runs of an archive, by file and by label, so that the user can find them."""

import os
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np
import xarray as xr

from distgp.errors import listing
from distgp.io.files.formats import is_table
from distgp.io.sources import open_file
from distgp.jobs.snapshot import Snapshot
from distgp.jobs.spec import Job
from distgp.types import Ints

Naming = Callable[[Ints], str]
"""A function from positions in the archive to sentences about those runs."""

_SHOWN = 5


def _table_files(job: Job, paths: list[str], total: int, rows: Ints) -> list[str]:
    """The table of a glob that each row came from. Tables are counted from the nearer end."""
    backwards = total - rows.min() <= rows.max()
    distances = total - 1 - rows if backwards else rows
    ordered = paths[::-1] if backwards else paths
    farthest = distances.max()
    ends = [0]
    with warnings.catch_warnings(action="ignore"):  # They were given when the glob was read.
        for path in ordered:
            if ends[-1] > farthest:
                break
            table = open_file(job.sources[0].file(), job.run_dim, [path])
            ends.append(ends[-1] + table.data.sizes[table.rows or ""])
    root = os.path.commonpath([os.path.dirname(path) for path in paths])
    names = np.array([path[len(root) :].lstrip("/") for path in ordered], object)
    return list(names[np.searchsorted(ends[1:-1], distances, "right")])


def _files(job: Job, snapshot: Snapshot, data: xr.Dataset, dim: str, rows: Ints) -> list[str]:
    """The file of each run, or nothing if that is not known."""
    if "file" in data.coords and data["file"].dims == (dim,):
        return [str(name) for name in data["file"].variable[rows].values]
    source, *joined = job.sources
    paths = [entry.path for entry in snapshot.files[source.path]]
    # A join, or a table that was skipped, moves the rows.
    if joined or source.unreadable != "refuse" or not snapshot.used.issuperset(paths):
        return []
    return _table_files(job, paths, data.sizes[dim], rows) if all(map(is_table, paths)) else []


def name_runs(job: Job, snapshot: Snapshot, data: xr.Dataset, dim: str, rows: Ints) -> str:
    labelled = dim in data.coords
    first = rows[:_SHOWN]
    labels = data[dim].variable[first].values if labelled else first
    naming = "labels" if labelled else "positions in the archive, from 0"
    runs = f"Their {naming}: {listing(labels.tolist(), total=len(rows))}."
    counts = Counter(_files(job, snapshot, data, dim, rows))
    if not counts:
        return runs
    shown = [
        f"{name} ({count:,})" if 1 < len(counts) < len(rows) else name
        for name, count in counts.most_common(_SHOWN)
    ]
    more = f" and {len(counts) - len(shown):,} more" if len(counts) > len(shown) else ""
    return f"They are in {', '.join(shown)}{more}. {runs}"
