"""Decide what a job has to do, and build its version step by step."""

from datetime import UTC, datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distgp import __version__
from distgp.blocks.tasks import stage
from distgp.emulator.emulator import Emulator, build
from distgp.emulator.export import write_predictions
from distgp.emulator.findings import worst_first
from distgp.emulator.fit import fit_and_save
from distgp.emulator.score import hold_out_text
from distgp.emulator.storage import read_state
from distgp.emulator.update import RefitNeeded, update_state
from distgp.encoding.declared import Declared
from distgp.encoding.schema import find_schema
from distgp.errors import DataError, StoreError, redact, warn
from distgp.io.ensemble import open_ensemble
from distgp.io.location import Location
from distgp.io.sources import Source, open_file, open_source
from distgp.jobs import gate
from distgp.jobs.changes import Digests, compare, layout_digest, run_digests
from distgp.jobs.paired import Version, paired_crps
from distgp.jobs.restore import count_files
from distgp.jobs.review import Review, review_runs
from distgp.jobs.snapshot import Snapshot, digest
from distgp.jobs.spec import Job, Reading
from distgp.store.versions import read_json, write_json


class Plan(NamedTuple):
    action: str
    """The job's next action: one of fit, append, reuse and nothing."""
    reason: str
    new: Any
    counts: dict[str, int]
    review: Review | None = None
    """The review of the new and changed runs, if the current version can judge them."""


class VersionBuilder:
    """A job's sources, open, beside the version that is current."""

    def __init__(
        self, job: Job, options: dict[str, Any], snapshot: Snapshot, current: Location | None
    ) -> None:
        self.job = job
        self.options = options
        self.snapshot = snapshot
        self.current = current
        self.earlier: dict[str, Any] = (current and read_json(current / "version.json")) or {}
        self.runs = open_source(self._open(job.sources))
        declared = Declared.of(job.transforms, job.categorical, job.noise_sd)
        self.schema = find_schema(self.runs, job.inputs, job.outputs, job.run_dim, declared)
        self.held_out = self._open(job.validation.sources) if job.validation.sources else None
        self.points = [self._source(target.points, None) for target in job.predictions]
        self.digests = run_digests(self.schema)
        self.keys = {
            "model": digest(
                [job.model_options(), layout_digest(self.runs, self.schema, job.basis.weights)]
            ),
            "held_out": snapshot.key(job.validation.sources),
            "results": snapshot.results_key(job),
        }

    def _source(self, reading: Reading, run_dim: str | None) -> Source:
        return open_file(
            reading.file(), run_dim, [entry.path for entry in self.snapshot.files[reading.path]]
        )

    def _open(self, readings: list[Reading]) -> Any:
        return open_ensemble(
            *(self._source(reading, self.job.run_dim) for reading in readings),
            run_dim=self.job.run_dim,
        )

    def _fitted_usable_runs(self, usable: int) -> int:
        """The number of usable runs at the last fit, as recorded.

        For an older destination, it is estimated from its ``usable`` runs now.
        """
        share = usable / self.earlier["runs"]["total"]
        return int(
            self.earlier.get("fitted_usable_runs", share * self.earlier["fitted_runs"] + 0.5)
        )

    def _growth(self, total: int, review: Review | None) -> float:
        """The share by which the runs have grown since the last fit.

        Failed runs do not count, where they are known.
        """
        if not review:
            return float(total / self.earlier["fitted_runs"] - 1)
        usable = review.earlier_usable + int(review.incoming.usable.sum())
        return usable / self._fitted_usable_runs(review.earlier_usable) - 1

    def plan(self, force: bool) -> Plan:
        total = self.digests.shape[1]
        counts = {"total": total, "new": total, "changed": 0, "removed": 0}
        if not self.current or not self.earlier:
            return Plan("fit", "there is no version yet", None, counts)
        new, changed, removed = compare(_read_digests(self.current), self.digests)
        counts |= {"new": len(new), "changed": len(changed), "removed": removed}
        review = review_runs(
            self.job, self.snapshot, self.runs, self.schema, self.current, new, changed
        )
        usable = int(review.incoming.usable.sum()) if review else len(new)
        growth = self._growth(total, review)
        grown = usable and growth > self.job.refit
        reasons = {
            "--force was given": force,
            "the options or the grid changed": self.keys["model"] != self.earlier["keys"]["model"],
            f"runs changed: {len(changed):,}; removed: {removed:,}": len(changed) or removed,
            f"runs grew by {growth:.0%} since the fit, beyond refit = {self.job.refit:g}": grown,
        }
        if reason := next((text for text, holds in reasons.items() if holds), None):
            return Plan("fit", reason, new, counts, review)
        if len(new):
            failures = f"; usable: {usable:,}" if usable < len(new) else ""
            return Plan("append", f"new runs: {len(new):,}{failures}", new, counts, review)
        if self.keys != self.earlier["keys"]:
            return Plan("reuse", "the validation or the predictions changed", new, counts)
        return Plan("nothing", "files were touched, but every run is as it was", new, counts)

    def _append(self, new: Any, folder: Location) -> None:
        assert self.current
        data = self.runs.data
        dim = self.schema.run_dim
        tail = len(new) == 0 or new[0] == data.sizes[dim] - len(new)
        fresh = self.runs._replace(
            data=data.isel({dim: slice(data.sizes[dim] - len(new), None) if tail else new})
        )
        old = read_state(self.current / "model.zarr")
        with stage("Appending"):
            append = partial(update_state, old, fresh, False, on_contradiction=_refuse_append)
            build(append, old.method, folder / "model.zarr", True)
        _write_digests(folder, np.hstack([_read_digests(self.current), self.digests[:, new]]))

    def _fit(self, folder: Location) -> None:
        stamp = self.snapshot.key(self.job.sources)
        where = folder / "model.zarr"
        fit_and_save(self.runs.data, where, overwrite=True, stamp=stamp, **self.options)
        _write_digests(folder, self.digests)

    def _earlier_scores(self) -> gate.Scores:
        """The current version's scores.

        Recorded scores stand only for the same test runs: cross-validation may have changed.
        """
        if not self.current or not self.earlier:
            return {}
        tested = self.held_out is not None
        if tested and self.keys["held_out"] == self.earlier["keys"]["held_out"]:
            return dict(self.earlier["scores"])
        try:
            return gate.score(_emulator(self.current), self.held_out, _read_digests(self.current))
        except (DataError, StoreError) as error:
            warn(f"The scores were not compared with the current version's. {error}")
            return {}

    def _validate(self, folder: Location) -> dict[str, Any]:
        emulator = _emulator(folder)
        digests = _read_digests(folder)

        def paired(name: str) -> tuple[float, float] | None:
            if self.held_out is not None or not self.current:
                return None
            old = Version(_emulator(self.current)._predictor, _read_digests(self.current))
            return paired_crps(old, Version(emulator._predictor, digests), name)

        scores = gate.score(emulator, self.held_out, digests)
        objections = gate.objections(scores, self._earlier_scores(), self.job.validation, paired)
        return {"scores": scores, "objections": objections}

    def _diagnose(self, plan: Plan, folder: Location, objected: bool) -> dict[str, Any]:
        emulator = _emulator(folder)
        tested = self.held_out is not None
        screened = plan.review.findings if plan.review else []
        disagreements = plan.review.disagreements() if plan.review and objected else []
        explained = {finding.output for finding in disagreements}
        # The fit takes a bad batch for noise or for too few runs, so its advice would mislead.
        fitted = [
            f for f in emulator._findings if f.kind != "next_runs" or f.output not in explained
        ]
        findings = worst_first([*disagreements, *screened, *fitted])
        return {
            "hold_out": "test runs" if tested else hold_out_text(emulator._predictor),
            "findings": [finding._asdict() for finding in findings],
            "usable_runs": emulator._predictor.state.table.size,
        }

    def build(self, plan: Plan, folder: Location, force: bool) -> dict[str, Any]:
        """The version's record, with any ``objections``. Steps that a killed job finished stand."""
        record = read_json(folder / "steps.json") or {
            "action": plan.action,
            "reason": plan.reason,
            "done": [],
        }
        record["resumed"] = list(record["done"])

        def finished(step: str, **values: Any) -> None:
            record.update(values, done=[*record["done"], step])
            write_json(folder / "steps.json", record)

        def fit_instead(why: str) -> None:
            record.update(action="fit", reason=f"{plan.reason}; {why}", done=[])
            write_json(folder / "steps.json", record)

        while "validation" not in record["done"]:
            if "model" not in record["done"]:
                try:
                    if record["action"] == "fit":
                        self._fit(folder)
                    else:
                        self._append(plan.new, folder)
                except (RefitNeeded, StoreError) as error:
                    if record["action"] == "fit":
                        raise
                    fit_instead(f"they could not be appended: {str(error).split('. ')[0]}")
                    continue
                finished("model")
            outcome = self._validate(folder)
            if outcome["objections"] and record["action"] == "append":
                fit_instead(f"with them appended, {outcome['objections'][0]}")
            else:
                finished("validation", **outcome)
        record |= self._diagnose(plan, folder, bool(record["objections"]))
        for target, points in zip(self.job.predictions, self.points, strict=True):
            step = f"predictions/{target.file}"
            if (force or not record["objections"]) and step not in record["done"]:
                (where := folder / "predictions" / target.file).remove()
                emulator = _emulator(folder)
                write_predictions(
                    emulator, points, where, quantiles=target.quantiles, noise=target.noise
                )
                finished(step)
        return self._sealed(record, plan, folder)

    def _sealed(self, record: dict[str, Any], plan: Plan, folder: Location) -> dict[str, Any]:
        results = folder / "predictions"
        for name in results.children():
            if name.startswith("."):  # What a killed job was writing.
                (results / name).remove()
        write_json(folder / "files.json", sorted(self.snapshot.used))
        sources = [
            {
                "path": redact(path),
                "files": len(files),
                "bytes": sum(f.size for f in files),
                "digest": digest(files),
            }
            for path, files in self.snapshot.files.items()
        ]
        return {key: value for key, value in record.items() if key != "done"} | {
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "distgp": __version__,
            "parent": self.current and self.current.name,
            "runs": plan.counts,
            "fitted_runs": plan.counts["total"]
            if record["action"] == "fit"
            else self.earlier["fitted_runs"],
            "fitted_usable_runs": record["usable_runs"]
            if record["action"] == "fit"
            else self._fitted_usable_runs(
                plan.review.earlier_usable if plan.review else record["usable_runs"]
            ),
            "options": self.job.model_options(),
            "sources": sources,
            "prediction_files": {name: count_files(results / name) for name in results.children()},
            "keys": self.keys,
        }


def _emulator(version: Location) -> Emulator:
    return Emulator(read_state(version / "model.zarr"))


def _refuse_append(contradiction: str) -> None:
    raise RefitNeeded(contradiction)


def _write_digests(folder: Location, digests: Digests) -> None:
    (folder / "runs.digests").commit(
        np.ascontiguousarray(digests, "<u8").reshape(-1).view(np.uint8).data
    )


def _read_digests(folder: Location) -> Digests:
    try:
        return np.frombuffer((folder / "runs.digests").read(), "<u8").reshape(2, -1)
    except (FileNotFoundError, ValueError):
        return np.zeros((2, 1), np.uint64)  # No run has this digest, so the job fits afresh.
