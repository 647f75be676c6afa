"""Saving, loading, and building an emulator in its store."""

from collections.abc import Callable

from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import serial_blas
from distgp.emulator.diagnose import all_findings
from distgp.emulator.predict import Predictor
from distgp.emulator.state import EmulatorState
from distgp.emulator.storage import read_state, write_state
from distgp.emulator.summary import describe
from distgp.io.location import Location
from distgp.methods.method import Method
from distgp.methods.registry import check_storable
from distgp.store.arrays import StoredArray, ZarrArrayStore
from distgp.store.manifest import atomic_save, check_replaceable
from distgp.store.root import read_manifest
from distgp.store.versions import read_current
from distgp.types import JSON, PathLike

_MOST_DIAGNOSED_RUNS = 100_000
"""The most runs that are diagnosed on saving. Reading more would add much to a save."""


def _write(predictor: Predictor, folder: ZarrArrayStore) -> JSON:
    """Write an emulator, and return its manifest.

    The manifest has all that `distgp info` shows, so that the command need not load the emulator.
    """
    state = predictor.state
    manifest = write_state(state, folder)
    findings = None
    if state.table.size <= _MOST_DIAGNOSED_RUNS:
        with serial_blas:
            findings = [finding._asdict() for finding in all_findings(predictor)]
    return manifest | {"description": describe(predictor) | {"findings": findings}}


def save(predictor: Predictor, path: PathLike, overwrite: bool) -> None:
    check_storable(predictor.state.method)
    where = Location.of(path)
    runs = predictor.state.table.inputs
    if check_replaceable(where, overwrite) and isinstance(runs, StoredArray):
        content = where / str(read_manifest(where)["content"])
        if f"/{content.name}/" in runs.where.path:
            return  # It is there already, and a copy would remove the arrays that it reads.
    with atomic_save(where, overwrite) as draft:
        draft.manifest = _write(predictor, draft.folder)


def load_state(path: PathLike | Location) -> EmulatorState:
    return read_current(Location.of(path), read_state)


def build_in_store(
    make: Callable[[ArrayStore], EmulatorState],
    method: Method,
    store: PathLike | Location,
    overwrite: bool,
    key: str,
) -> EmulatorState:
    check_storable(method)
    with atomic_save(Location.of(store), overwrite, key) as draft:
        draft.manifest = _write(Predictor(make(draft.folder)), draft.folder)
    return load_state(store)
