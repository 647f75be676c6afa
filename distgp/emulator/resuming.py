"""The keys that tell out-of-core fits apart, so that a killed one is resumed only by itself.

Options are known at the start. The runs are known then too if they are in files, by the sizes and
times of those. Otherwise they are read again, and known by a digest of their values.
"""

from distgp import __version__
from distgp.blocks import settings
from distgp.blocks.journal import digest
from distgp.blocks.storage import ArrayStore, MemoryArrayStore
from distgp.encoding.declared import Declared
from distgp.encoding.fields.basis import Basis, recorded
from distgp.encoding.schema import Schema
from distgp.encoding.table import Table, TableSample
from distgp.io.sources import Source
from distgp.methods.method import Method


def fit_key(
    source: Source, schema: Schema, declared: Declared, method: Method, basis: Basis, seed: int
) -> str:
    """The key by which a killed fit is resumed.

    It is empty for a fit that is too small to be worth resuming, or cannot be told from others.
    """
    variables = schema.inputs | schema.outputs | schema.noises
    field_values = sum(variable.size for variable in schema.outputs.values() if variable.ndim > 1)
    part = settings.part_size(len(schema.inputs) + 2)
    large = source.data.sizes[schema.run_dim] > part or field_values > 8 * settings.tile_size()
    if not large or (field_values and not source.stamp):
        return ""
    return digest(
        __version__,
        source.stamp,
        [(name, variable.sizes) for name, variable in variables.items()],
        (len(schema.inputs), len(schema.outputs), schema.levels, declared.recorded()),
        (method, recorded(basis), seed),
        (part, settings.block_size(), settings.tile_size(), settings.exact_size()),
    )


def for_runs(storage: ArrayStore, key: str) -> ArrayStore:
    """The store in which to go on once the runs, which ``key`` names, are in its table."""
    if isinstance(storage, MemoryArrayStore):
        return storage
    from distgp.store.arrays import ZarrArrayStore  # A fit in memory does not import Zarr.
    from distgp.store.drafts import of_data

    return of_data(storage, key, "runs") if isinstance(storage, ZarrArrayStore) else storage


def kept_sample(table: Table, count: int, seed: int, storage: ArrayStore) -> TableSample:
    """The result of `Table.sample`, which reads the table once for a fit and its resumptions."""
    _, journal = storage.resumable("sample")
    if record := journal.read("sample"):
        return TableSample(**record)
    sample = table.sample(count, seed)
    journal.write("sample", sample._asdict())
    return sample
