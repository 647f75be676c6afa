"""One thing that `Emulator.diagnose` has to say, and the forms in which findings are shown."""

import textwrap
from collections.abc import Iterable
from typing import NamedTuple

from distgp.errors import warn

NOTE = "note"
WARNING = "warning"
SERIOUS = "serious"


class Finding(NamedTuple):
    output: str
    """The output's name, which is empty for a finding about the inputs or the design."""
    kind: str
    severity: str
    message: str


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: (SERIOUS, WARNING, NOTE).index(finding.severity))


def warn_of_serious(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.severity == SERIOUS:
            warn(finding.message)


def findings_text(findings: Iterable[Finding]) -> str:
    lines = ["Findings:"]
    for finding in findings:
        lines += textwrap.wrap(
            finding.message,
            100,
            initial_indent=f"  {finding.severity:9}",
            subsequent_indent=" " * 11,
            break_long_words=False,
            break_on_hyphens=False,
        )
    return "\n".join(lines)
