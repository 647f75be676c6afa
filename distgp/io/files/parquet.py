"""Parquet tables. Columns of floats that span several row groups are read lazily."""

import dask.array as da
import pandas as pd
from dask.delayed import delayed

from distgp.io.datasets import RUN, Source, from_frame, table_source
from distgp.io.files.options import File
from distgp.io.location import Location
from distgp.types import Floats


def _read_row_group(where: Location, group: int, column: str) -> Floats:
    import pyarrow.parquet as pq

    with where.fs.open(where.path, "rb") as stream:
        values = pq.ParquetFile(stream).read_row_group(group, columns=[column]).column(0)
    return values.to_numpy(zero_copy_only=False).astype(float, copy=False)


def read_parquet(where: Location, file: File, run_dim: str | None) -> Source:
    import pyarrow as pa
    import pyarrow.parquet as pq

    if where.fs.isdir(where.path):
        frame = pd.read_parquet(where.path, filesystem=where.fs)
        return table_source(from_frame(frame, run_dim), str(where))
    with where.fs.open(where.path, "rb") as stream:
        table = pq.ParquetFile(stream)
        counts = [table.metadata.row_group(i).num_rows for i in range(table.num_row_groups)]
        lazy = [f for f in table.schema_arrow if pa.types.is_floating(f.type) and len(counts) > 1]
        eager = [f.name for f in table.schema_arrow if f not in lazy]
        frame = table.read(columns=eager, use_pandas_metadata=True).to_pandas()
        order = table.schema_arrow.names
    data = from_frame(frame, run_dim)
    dim = run_dim or str(frame.index.name or RUN)
    for column in (f.name for f in lazy if f.name not in data.variables):
        read = delayed(_read_row_group, traverse=False)
        groups = [
            da.from_delayed(read(where, group, column), (count,), float)
            for group, count in enumerate(counts)
        ]
        data[column] = dim, da.concatenate(groups)
    return table_source(data[[name for name in order if name in data.data_vars]], str(where))
