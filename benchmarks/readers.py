"""How the time to read a table grows with its columns, rows and row groups.

Each time is the least CPU time of three turns, so that other work on the machine matters less.
"""

import tempfile
import time
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from common import report

from distgp.encoding.schema import find_schema
from distgp.io.sources import open_source

WRITERS = {
    ".csv": lambda table, path, groups: table.to_csv(path, index=False),
    ".txt": lambda table, path, groups: table.to_csv(path, index=False, sep=";", decimal=","),
    ".xlsx": lambda table, path, groups: table.to_excel(path, index=False),
    ".parquet": lambda table, path, groups: table.to_parquet(
        path, row_group_size=len(table) // groups
    ),
}

# The suffix, and the rows, columns and row groups of the smaller and the larger table.
CASES = {
    "CSV, columns": (".csv", (50, 800, 1), (50, 8000, 1)),
    "CSV, rows": (".csv", (30_000, 8, 1), (300_000, 8, 1)),
    "Decimal commas, columns": (".txt", (50, 150, 1), (50, 1500, 1)),
    "Decimal commas, rows": (".txt", (5000, 8, 1), (50_000, 8, 1)),
    "Workbook, columns": (".xlsx", (20, 300, 1), (20, 3000, 1)),
    "Workbook, rows": (".xlsx", (1000, 8, 1), (10_000, 8, 1)),
    "Parquet, columns": (".parquet", (50, 800, 1), (50, 8000, 1)),
    "Parquet, rows": (".parquet", (300_000, 8, 3), (3_000_000, 8, 3)),
    "Parquet, row groups": (".parquet", (60_000, 8, 600), (600_000, 8, 6000)),
}


def seconds_to_read(path):
    """All that a fit does before it has the numbers."""
    start = time.process_time()
    schema = find_schema(open_source(path), ["c0", "c1"], None, None)
    dask.compute(*(column.data for column in (schema.inputs | schema.outputs).values()))
    return time.process_time() - start


def main():
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for name, (suffix, *sizes) in CASES.items():
            paths = [Path(folder, f"{size}{suffix}") for size in ("small", "large")]
            for path, (rows, columns, groups) in zip(paths, sizes, strict=True):
                table = pd.DataFrame(rng.random((rows, columns)).round(6)).add_prefix("c")
                WRITERS[suffix](table, path, groups)
            small, large = np.min([list(map(seconds_to_read, paths)) for _ in range(3)], axis=0)
            report(f"{name} times ten, from {small:.2f} s to {large:.2f} s", large / small, most=12)


if __name__ == "__main__":
    main()
