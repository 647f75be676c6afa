"""The manual's examples run, and print what the manual shows."""

import os
import re
from difflib import SequenceMatcher

import manual
import pytest

NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(e[-+]?\d+)?")


def words(output):
    return NUMBER.sub("#", output).split()


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
@pytest.mark.parametrize("page", manual.pages(), ids=lambda page: page.name)
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, request):
    text = page.read_text()
    if manual.SLOW in text and not os.environ.get("DISTGP_LONG_TESTS"):
        pytest.skip("this page is slow: set DISTGP_LONG_TESTS=1")
    data = request.getfixturevalue("shared").resolve() if manual.NEEDS_DATA in text else tmp_path
    monkeypatch.chdir(tmp_path)
    for block, printed in manual.outputs(text, str(page), data / "data"):
        shown = block["output"] or ""
        remedy = f"run `python tests/manual.py {page}`, since this was printed:\n{printed}"
        assert printed.count("DistGPWarning") == shown.count("DistGPWarning"), remedy
        # Another processor rounds differently, which changes digits, and can tip a close choice.
        likeness = SequenceMatcher(None, words(printed), words(shown), autojunk=False).ratio()
        assert likeness >= 0.75, remedy
