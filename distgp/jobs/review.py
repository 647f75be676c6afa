"""Put a job's new and changed runs through the checks of `screening`."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

from distgp.blocks.tasks import compute
from distgp.emulator.findings import Finding
from distgp.emulator.predict import Predictor
from distgp.emulator.storage import read_state
from distgp.encoding.schema import Schema
from distgp.errors import DataError, StoreError
from distgp.io.location import Location
from distgp.io.sources import Source
from distgp.jobs.incoming import Incoming, read_incoming
from distgp.jobs.naming import Naming, name_runs
from distgp.jobs.screening import disagreeing_runs, distant_runs, extents, failed_runs
from distgp.jobs.snapshot import Snapshot
from distgp.jobs.spec import Job
from distgp.types import Ints


@dataclass(frozen=True)
class Review:
    incoming: Incoming
    earlier_usable: int
    """The number of usable runs that the current version has."""
    findings: list[Finding]
    runs: Source
    run_dim: str
    naming: Naming
    model: Location
    """The current emulator. It is not kept open, as an open version cannot be removed."""

    def disagreements(self) -> list[Finding]:
        """The findings of runs that disagree with the current version.

        These cost predictions, so they are sought only once the gate objects.
        """
        try:
            with warnings.catch_warnings(action="ignore"):  # They were given when it was read.
                current = Predictor(read_state(self.model))
                return list(
                    disagreeing_runs(self.incoming, self.runs, self.run_dim, current, self.naming)
                )
        except (DataError, StoreError):  # It cannot predict at a new level or on another grid.
            return []


def review_runs(
    job: Job,
    snapshot: Snapshot,
    runs: Source,
    schema: Schema,
    current: Location,
    new: Ints,
    changed: Ints,
) -> Review | None:
    """Check the new and changed runs against the current version.

    The result is None if there are no such runs, or the current version is damaged or has other
    variables.
    """
    rows = np.sort(np.concatenate([new, changed]))
    if not len(rows):
        return None
    model = current / "model.zarr"
    try:
        state = read_state(model)
        cells = {
            output.name: int(compute(np.isfinite(output.array("centre")).sum())[0])
            for output in state.fields
            if job.basis.gaps == "drop_runs"
        }
    except StoreError:
        return None
    outputs = {output.name for output in state.outputs}
    if state.inputs.names != tuple(schema.inputs) or outputs != set(schema.outputs):
        return None
    noun = "new or changed runs" if len(changed) else "new runs"
    incoming = read_incoming(schema, rows, noun, cells)
    naming = partial(name_runs, job, snapshot, runs.data, schema.run_dim)
    findings = [
        *failed_runs(incoming, naming),
        *distant_runs(incoming, schema, extents(state), naming),
    ]
    return Review(incoming, state.table.size, findings, runs, schema.run_dim, naming, model)
