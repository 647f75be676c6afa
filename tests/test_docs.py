"""The manual's examples run, and print what the manual shows."""

import os
import re
from decimal import Decimal
from difflib import SequenceMatcher

import manual
import pytest

NUMBER = re.compile(r"[-+]?\d(?:[\d,]*\d)?(?:\.\d+)?(?:e[-+]?\d+)?")
PASSING = re.compile(
    r"\d{6}-[0-9a-f]{8}|\"seconds\": \S+|\d{4}-?\d\d-?\d\d\S*( \d\d:\S+)?|[\d.]+ m?s\b"
)
"""The names of a job's versions, dates and durations."""
PICKS = re.compile("propose|plausible")
"""Code that picks points. Rounding can make it pick quite different ones."""
ROUNDING = 0.1
"""Two numbers agree within this share of the larger, or within one unit of the last digit shown."""
LEAST_AGREEMENT = 0.75
"""Of the words of an output, and of its numbers. Another processor can tip a close choice."""


def words_and_numbers(output):
    """Its words, with `#` for each number, and the numbers in each word."""
    words = PASSING.sub("", output).split()
    return [NUMBER.sub("#", word) for word in words], [NUMBER.findall(word) for word in words]


def agree(printed, shown):
    a = Decimal(printed.replace(",", ""))
    b = Decimal(shown.replace(",", ""))
    last_digit = 0 if shown.isdigit() else 10.0 ** b.as_tuple().exponent
    return abs(a - b) <= max(ROUNDING * float(max(abs(a), abs(b))), 1.001 * last_digit)


def agreement(printed, shown, with_numbers=True):
    """The share of the words that agree, or of the numbers among them if that is less."""
    words, numbers = words_and_numbers(printed)
    shown_words, shown_numbers = words_and_numbers(shown)
    matcher = SequenceMatcher(None, words, shown_words, autojunk=False)
    agreeing = [
        agree(*pair)
        for i, j, size in matcher.get_matching_blocks()
        for k in range(size)
        for pair in zip(numbers[i + k], shown_numbers[j + k], strict=False)
    ]
    return min(matcher.ratio(), sum(agreeing) / len(agreeing) if agreeing and with_numbers else 1)


@pytest.mark.parametrize(
    ("printed", "passes"),
    [
        ("rmse 0.125 coverage 0.96 in 31 s", True),
        ("rmse 0.25 coverage 0.95 in 2 s", False),
        ("rmse 0.12 coverage 0.80 in 2 s", False),
        ("rmse -0.12 coverage 0.95 in 2 s", False),
        ("it failed", False),
    ],
)
def test_outputs_are_compared_by_their_numbers(printed, passes):
    assert (agreement(printed, "rmse 0.12 coverage 0.95 in 2 s") >= LEAST_AGREEMENT) == passes


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
@pytest.mark.parametrize("page", manual.pages(), ids=lambda page: page.name)
@pytest.mark.slow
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
        assert agreement(printed, shown, not PICKS.search(block["code"])) >= LEAST_AGREEMENT, remedy
