"""The command for schedulers."""

from typing import Annotated

import typer

from distgp.cli.console import plain_warnings, print_json, working
from distgp.cli.options import Json
from distgp.errors import DistGPError, storage_errors


def run(
    job: Annotated[str, typer.Argument(metavar="JOB.toml")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be done, and why.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Fit afresh, and publish whatever the scores.")
    ] = False,
    rollback: Annotated[
        str | None, typer.Option(metavar="VERSION", help="Make this one current, or 'previous'.")
    ] = None,
    json: Json = False,
) -> None:
    """Bring a job's emulator and predictions up to date with its sources."""
    from distgp.jobs.runner import run_job

    try:
        with storage_errors(), plain_warnings():
            summary = run_job(job, working, dry_run=dry_run, force=force, rollback=rollback)
    except DistGPError as error:
        if json:
            print_json({"status": "error", "reason": str(error)})
        raise
    if json:
        print_json(summary)
    else:
        action = f" ({summary['action']})" if summary["status"] in ("planned", "published") else ""
        print(f"{summary['status'].capitalize()}{action}: {summary['reason'].rstrip('.')}.")
        for name, scores in summary.get("scores", {}).items():
            keys = [k for k in ("rmse", "relative_error", "coverage") if scores[k] is not None]
            print(f"  {name}: " + ", ".join(f"{key} {scores[key]:.3g}" for key in keys))
        if "hold_out" in summary:
            print(f"Scored by: {summary['hold_out']}")
        findings = [f for f in summary.get("findings", []) if f["message"] not in summary["reason"]]
        if findings:
            from distgp.emulator.findings import Finding, findings_text

            print(findings_text(Finding(**finding) for finding in findings))
        if summary["pending"] and summary["status"] != "waiting":
            count = len(summary["pending"])
            print(f"Left for next time: {count:,} files that are still being written.")
        print(f"Current version: {summary['version'] or 'none'}")
    if summary["status"] in ("rejected", "busy") and not dry_run:
        raise typer.Exit(1)
