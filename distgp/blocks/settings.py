"""Sizes that suit a machine rather than a model. They live in Dask's configuration."""

import dask
from dask.utils import parse_bytes

from distgp.blocks.tasks import current_client
from distgp.errors import OptionError, check_count, size_text


def _count(name: str, default: int, least: int) -> int:
    return check_count(f"distgp.{name}", dask.config.get(f"distgp.{name}", default), least)


def _bytes(name: str) -> int | None:
    value = dask.config.get(f"distgp.{name}", None)
    try:
        return None if value is None else int(parse_bytes(value))
    except (ValueError, TypeError, AttributeError):
        raise OptionError(f"distgp.{name} must be a size such as '2GB', not {value!r}.") from None


def block_size() -> int:
    """The number of runs in a stored block."""
    return _count("block-size", 16_384, 2)


def part_size(columns: int) -> int:
    """The number of rows that one task reads, sorts or writes: about 24 MB by default."""
    return _count("part-size", max(3_000_000 // max(columns, 6), 1024), 1)


def fan_out(remote: bool) -> int:
    """The most destinations to which one task routes runs, and so the reads of the next one.

    At each default, the reads take about as long as routing the runs once more would.
    """
    return _count("fan-out", 32 if remote else 512, 2)


def wave_size(columns: int) -> int:
    """The number of points that are routed to blocks together: about 64 MB by default."""
    return _count("wave-size", max(8_000_000 // max(columns, 8), 1024), 1)


def exact_size() -> int:
    """The most runs, or cells if they are fewer, for which a basis is decomposed exactly."""
    return _count("exact-size", 2048, 1)


def tile_size() -> int:
    """The number of a field's values that one task holds at a time: 24 MB by default."""
    return _count("tile-size", 3_000_000, 1)


def cache_size() -> int:
    """The number of bytes of blocks that one process keeps."""
    size = _bytes("cache-size")
    return 160_000_000 if size is None else size


def whole_size() -> float:
    """The size in bytes up to which a stored emulator is read whole: 64 MB by default."""
    return 0.4 * cache_size()


def table_limit() -> int:
    """The most bytes that a text table or a workbook may hold, unpacked."""
    return _bytes("table-limit") or 2_000_000_000


def memory_limit() -> int:
    """The most bytes for work held in one process: half of the smallest machine involved."""
    limit = _bytes("memory-limit")
    if limit is not None:
        return limit
    from distributed.system import MEMORY_LIMIT

    client = current_client()
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else ()
    return min([MEMORY_LIMIT, *(w["memory_limit"] for w in workers if w["memory_limit"])]) // 2


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit, before any of it starts."""
    # Asking the scheduler for its workers' memory is not worth it for a small request.
    if size < 50e6 and _bytes("memory-limit") is None:
        return
    limit = memory_limit()
    if size > limit:
        raise OptionError(
            f"{what} would take {size_text(size)} of memory, and the limit is {size_text(limit)}. "
            f"{remedy}"
        )
