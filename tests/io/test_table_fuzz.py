"""Tables that are saved in other ways, or damaged: the right result, or an error of distgp's.

For a longer search, set DISTGP_LONG_TESTS=1.
"""

import csv
import gzip
import io
import os
import random
import warnings

import numpy as np
import pytest

import distgp

COUNT = 9000 if os.environ.get("DISTGP_LONG_TESTS") else 300
NOTES = ["ok", "rerun, twice", 'a 3" gap', "two\nlines", "semi;colon", "naïve", "n° 7 #2"]
SETTINGS = [["name", "low", "high"], ["depth", "0", "12"], ["flow", "1", "3"], []]


def make_table(rng):
    """Columns of runs, of a few points, or of one or two measurements."""
    count = rng.choice([1, 2, 5, 12, 40])
    names = rng.sample(["depth", "flow", "T_max", "höhe", "k2", "flow_sd"], rng.randint(2, 5))
    table = {}
    for name in names:
        size = 10.0 ** rng.randint(-6, 6)
        table[name] = [rng.choice([-1, 1, 1]) * rng.random() * size for _ in range(count)]
    if rng.random() < 0.3:
        table[names[0]] = [float(rng.randint(0, 99)) for _ in range(count)]
    if count > 2 and rng.random() < 0.3:
        table[names[-1]][rng.randrange(count)] = np.nan
    if rng.random() < 0.3:
        table["note"] = rng.choices(NOTES, k=count)
    return table


def save(table, rng):
    """The file's bytes, and its columns' names."""
    separator = rng.choice(",;\t| ")
    comma = rng.random() < 0.3
    case = rng.choice([str, str.upper, str.lower])
    gap = case(rng.choice(["NA", "NaN", "#N/A", "null"] + [""] * (separator != " ")))

    def cell(value):
        if isinstance(value, str):
            return value
        text = f"{value:.0f}" if value.is_integer() else case(repr(value))
        return gap if np.isnan(value) else text.replace(".", ",") if comma else text

    names = [case(name) for name in table]
    rows = [list(map(cell, row)) for row in zip(*table.values(), strict=True)]
    if len(rows) > 2 and rng.random() < 0.2:
        rows.insert(rng.randrange(1, len(rows)), rng.choice([[], names]))
    above = rng.choice([[], [], [["Campaign of spring"], []], SETTINGS * (len(rows) > 10)])
    rows = [*above, names, *rows, *[[]] * rng.randint(0, 2)]
    if separator != " " and rng.random() < 0.2:  # As a spreadsheet saves a range.
        width = max(map(len, rows)) + 1
        rows = [["", *row, *[""] * (width - len(row))] for row in rows]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(rows)
    lines = text.getvalue().replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    return lines.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])), names


def read(path, content):
    """The table, or None if it is refused."""
    path.write_bytes(content)
    with warnings.catch_warnings(action="ignore", category=distgp.DistGPWarning):
        try:
            return distgp.open_ensemble(path)
        except distgp.DistGPError:
            return None


def test_a_table_saved_another_way_is_the_same_or_refused(tmp_path):
    refused = 0
    for seed in range(COUNT):
        rng = random.Random(seed)
        table = make_table(rng)
        content, names = save(table, rng)
        found = read(tmp_path / "t", gzip.compress(content) if seed % 7 == 0 else content)
        refused += found is None
        if found is not None:
            assert list(found.variables) == names, seed
            for name, values in zip(names, table.values(), strict=True):
                np.testing.assert_array_equal(found[name], values, f"seed {seed}")
    assert refused < 0.03 * COUNT


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_damage_to_one_row_changes_no_other(tmp_path, separator):
    """A damaged row may be refused, dropped, split or read as text. The rest keep their values."""
    for seed in range(COUNT // 3):
        rng = random.Random(seed)
        values = [[round(rng.uniform(-9, 9), 5) for _ in range(3)] for _ in range(9)]
        lines = [separator.join(map(str, row)) for row in [["a", "b", "c"], *values]]
        hit = rng.randrange(9)
        line = list(lines[hit + 1])
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(line) + 1)
            line[place : place + rng.choice([0, 1, 9])] = rng.choice([*"\"',;\t #%|\n\r\0.-ex", ""])
        lines[hit + 1] = "".join(line)
        found = read(tmp_path / "t.csv", "\n".join(lines).encode())
        if found is not None:
            assert list(found.data_vars) == ["a", "b", "c"], (seed, lines)
            rows = [
                list(map(str, row)) for row in zip(*(found[n].values for n in "abc"), strict=True)
            ]
            intact = [list(map(str, row)) for row in values]
            assert rows[:hit] == intact[:hit], (seed, lines)
            assert rows[len(rows) - 8 + hit :] == intact[hit + 1 :], (seed, lines)


def test_damaged_bytes_raise_only_distgps_errors(tmp_path):
    for seed in range(COUNT):
        rng = random.Random(seed)
        content = save(make_table(rng), rng)[0]
        content = bytearray(gzip.compress(content, mtime=0) if seed % 9 == 0 else content)
        for _ in range(rng.randint(1, 6)):
            place = rng.randrange(len(content) + 1)
            patch = rng.choice(
                [rng.randbytes(2), b"", b'"', b"\n", b",", b"#", b"9" * 30, content[:20]]
            )
            content[place : place + rng.choice([0, 1, 5, 500])] = patch
        found = read(tmp_path / "t.csv", bytes(content))
        assert found is None or len(found.dims) == 1, (seed, content)
