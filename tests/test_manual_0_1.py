"""Programs written for release 0.1 still run.

manual-0.1/ holds the examples of that release's README and manual, page by page. Never edit them.
"""

from pathlib import Path

import manual
import pytest

PAGES = sorted(Path(__file__).with_name("manual-0.1").glob("*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_run_unchanged(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = manual.outputs(page.read_text(), str(page))
    assert any(block["language"] == "python" for block, _ in blocks)
    # That release allowed this one warning too.
    warned = [line for _, printed in blocks for line in printed.splitlines() if "Warning" in line]
    assert [line for line in warned if "mix poorly" not in line] == []
