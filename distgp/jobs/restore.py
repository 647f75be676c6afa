"""Predictions that have gone from the current version, which a job writes again."""

from __future__ import annotations

from typing import TYPE_CHECKING

from distgp.io.location import Location
from distgp.jobs.snapshot import Snapshot
from distgp.jobs.spec import Job, Prediction
from distgp.store.versions import read_json

if TYPE_CHECKING:
    from distgp.types import JSON


def count_files(result: Location) -> int:
    return len(result.files()) if result.is_folder() else int(result.exists())


def lost_predictions(job: Job, snapshot: Snapshot, version: Location) -> list[Prediction]:
    """The predictions that the version lacks, wholly or in part, and that would not change."""
    record: JSON = (job.predictions and read_json(version / "version.json")) or {}
    # After a rollback or a rejection, the version may have been made for other points.
    if record.get("keys", {}).get("results") != snapshot.results_key(job):
        return []
    counts = record.get("prediction_files", {})
    return [
        target
        for target in job.predictions
        if count_files(version / "predictions" / target.file) < counts.get(target.file, 1)
    ]


def restore(targets: list[Prediction], snapshot: Snapshot, version: Location) -> None:
    from distgp.emulator.emulator import Emulator
    from distgp.emulator.export import write_predictions
    from distgp.emulator.storage import read_state
    from distgp.io.sources import open_file

    emulator = Emulator(read_state(version / "model.zarr"))
    for target in targets:
        paths = [entry.path for entry in snapshot.files[target.points.path]]
        points = open_file(target.points.file(), None, paths)
        where = version / "predictions" / target.file
        where.remove()
        write_predictions(emulator, points, where, quantiles=target.quantiles, noise=target.noise)
