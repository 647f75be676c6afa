"""Reading a store's root file. It needs none of the libraries that read the arrays."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager

from distgp.errors import DistGPError, StoreError, WriteError, reaching, redact
from distgp.io import leases
from distgp.io.location import Location
from distgp.store.checks import checksum
from distgp.types import JSON

FORMAT = "distgp-emulator"
FORMAT_VERSION = 3
CONTENT = re.compile(r"content-[0-9a-f]{12}")


def damaged(where: object, fault: str) -> StoreError:
    return StoreError(
        f"The emulator at {where} is truncated or damaged: {redact(fault)}. If it was replaced "
        "since it was loaded, load it again; otherwise copy it afresh, or fit again."
    )


@contextmanager
def reading(where: Location) -> Iterator[None]:
    """Tell a store that is damaged from one that cannot be reached just now."""
    try:
        with reaching(where):
            yield
    except DistGPError:
        raise
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError) as error:
        raise damaged(where, str(error)) from None
    except OSError as error:
        kind = StoreError if isinstance(error, PermissionError) else WriteError
        raise kind(f"Cannot read {where}: {redact(error)}. Check it, and try again.") from None
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise damaged(where, str(error)) from None
    except RecursionError:
        raise damaged(where, "its metadata are nested too deeply") from None


def root_attributes(where: Location) -> JSON | None:
    """The root's attributes, or None if this is no store of distgp."""
    try:
        attrs = json.loads((where / "zarr.json").read())["attributes"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        attrs = {}
    except (ValueError, KeyError, TypeError, RecursionError):
        attrs = {}
    if isinstance(attrs, dict) and attrs.get("format") == FORMAT:
        return attrs
    if any(map(CONTENT.fullmatch, where.children())):
        return {"format_version": FORMAT_VERSION, "content": "lost"}
    return None


def read_manifest(where: Location) -> JSON:
    with reading(where):
        if not where.exists():
            raise StoreError(f"There is no emulator at {where}: the path does not exist.")
        attrs = {} if is_vacant(where) else root_attributes(where)
    if attrs is None:
        raise StoreError(
            f"{where} is not a distgp emulator. If it holds runs, make an emulator of them with "
            "fit."
        )
    version = attrs.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{where} was saved by a newer distgp, in format {version}. This one reads formats up "
            f"to {FORMAT_VERSION}: upgrade it."
        )
    if "content" not in attrs:
        raise StoreError(
            f"{where} is incomplete: its fit or save has not finished. Run that again."
        )
    if version not in range(1, FORMAT_VERSION + 1) or not CONTENT.fullmatch(str(attrs["content"])):
        raise damaged(where, "its zarr.json is missing or unreadable")
    return attrs


def is_vacant(where: Location) -> bool:
    if not where.exists():
        return True
    return where.is_folder() and all(map(leases.is_bookkeeping, where.children()))


def check_manifest(where: Location, manifest: JSON) -> None:
    described = {key: value for key, value in manifest.items() if key != "checksum"}
    if manifest.get("checksum") != checksum(described):
        raise damaged(where, "its zarr.json does not match its checksum")


def read_description(where: Location) -> JSON | None:
    """The description that was saved with the emulator, if the store is new enough to hold it."""
    manifest = read_manifest(where)
    if "description" not in manifest:
        return None
    check_manifest(where, manifest)
    with reading(where):
        whole = (where / manifest["content"] / "zarr.json").exists()
    return manifest["description"] if whole else None
