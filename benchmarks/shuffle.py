"""Routing 20 million runs into buckets: distgp's files against Dask's peer-to-peer shuffle."""

import tempfile
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import peak_memory, report, timed, workers

from distgp.blocks import settings
from distgp.blocks.column import Column, Runs
from distgp.blocks.journal import NoJournal
from distgp.blocks.shuffle import shuffle
from distgp.blocks.tasks import run
from distgp.io.location import Location
from distgp.store.arrays import ZarrArrayStore

INPUTS = 7
PART = settings.part_size(INPUTS + 2)


def part(number):
    x = np.random.default_rng(number).random((PART, INPUTS))
    return Runs(x, x[:, 0], number * PART + np.arange(PART))


def bucket_of(buckets, x):
    return (x[:, 1] * buckets).astype(np.int64)


def by_files(parts):
    readers = [partial(part, number) for number in range(parts)]
    column = Column(sample=part(0).take(slice(10)), size=parts * PART, parts=readers, storage=None)
    with tempfile.TemporaryDirectory() as folder:
        scratch = ZarrArrayStore(Location.of(folder), temporary=True)
        buckets = shuffle(column, partial(bucket_of, parts), parts, scratch, NoJournal())
        return sum(run(lambda ranges: len(ranges.read()), buckets))


def frame(number, buckets):
    runs = part(number)
    table = pd.DataFrame(runs.pack()).rename(columns=str)
    return table.assign(bucket=bucket_of(buckets, runs.x))


def by_dask(parts):
    table = dd.from_map(frame, range(parts), buckets=parts)
    table = table.set_index("bucket", divisions=list(range(parts + 1)), shuffle_method="p2p")
    return table.map_partitions(lambda bucket: len(bucket.to_numpy())).compute().sum()


if __name__ == "__main__":
    parts = 20_000_000 // PART
    seconds = {}
    for route in by_files, by_dask:
        with workers(2, "2GB") as client:
            route(3)
            with peak_memory(client) as peaks:
                count, seconds[route] = timed(route, parts)
        assert count == parts * PART
        print(f"{route.__name__}: {seconds[route]:.1f} s, peak worker {peaks['worker']:.0f} MB")
    report("Dask's time, over distgp's", seconds[by_dask] / seconds[by_files])
