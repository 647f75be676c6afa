"""One table, written in the ways that people write them."""

import gzip
import io

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import distgp
from distgp import File
from distgp.encoding.schema import find_schema
from distgp.errors import DataError
from distgp.io.sources import open_source

NAMES = ["alpha", "béta", "y"]
habits = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 999),
        "encoding": st.sampled_from(
            ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
        ),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "separator": st.sampled_from([",", ", ", ";", "\t", " ", "    "]),
        "number": st.sampled_from(["plain", "comma", "fortran", "quoted comma"]),
        "header": st.sampled_from(["plain", "quoted", "commented", "none"]),
        "row_names": st.sampled_from([None, "write.csv", "write.table"]),
    }
    | {name: st.booleans() for name in ("title", "comments", "empty_rows", "empty_columns", "gaps")}
)


def written(values, h):
    separator, spaced = h["separator"], not h["separator"].strip(" ")

    def number(value):
        if np.isnan(value):
            return "NA" if spaced else ""
        text = f"{value:.16E}".replace("E", "D") if h["number"] == "fortran" else repr(float(value))
        text = text.replace(".", ",") if "comma" in h["number"] else text
        return f'"{text}"' if h["number"] == "quoted comma" else text

    header = [f'"{name}"' if h["header"] == "quoted" else name for name in NAMES]
    rows = [list(map(number, row)) for row in values]
    if h["row_names"]:
        header = ['""'] * (h["row_names"] == "write.csv") + header
        rows = [[f'"{i}"', *row] for i, row in enumerate(rows, 1)]
    if h["empty_columns"] and not spaced:
        header, *rows = ([*row[:-1], "", row[-1], "", ""] for row in (header, *rows))
    lines = [separator.join(row) for row in rows]
    if h["empty_rows"]:
        lines[2:2] = ["", separator * 2]
    if h["comments"]:
        lines[1:1] = ["# checked 3 times, twice; by hand"]
    top = {"commented": ["# " + separator.join(header)], "none": []}.get(
        h["header"], [separator.join(header)]
    )
    before = ["Results of the 2024 campaign at the lake", ""] * h["title"] + [
        "# made by sim 1.2"
    ] * h["comments"]
    return h["ending"].join([*before, *top, *lines, ""]).encode(h["encoding"])


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@settings(max_examples=600)
@given(habits)
def test_any_combination_of_habits_gives_the_same_numbers(tmp_path_factory, h):
    assume(h["number"] != "comma" or "," not in h["separator"])
    assume(not h["row_names"] or h["header"] in ("plain", "quoted"))
    assume(h["header"] != "none" or not h["empty_columns"])
    rng = np.random.default_rng(h["seed"])
    values = rng.normal(size=(7, 3)) * 10.0 ** rng.integers(-8, 8, 3)
    values[[3, 5], [0, 2]] *= np.nan if h["gaps"] else 1
    path = tmp_path_factory.getbasetemp() / "habits.csv"
    path.write_bytes(written(values, h))
    found = distgp.open_ensemble(File(path, columns=NAMES) if h["header"] == "none" else path)
    assert list(found.variables) == NAMES
    np.testing.assert_array_equal(found.to_dataarray().T, values)


@pytest.fixture
def read(tmp_path):
    def call(content, name="t.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return distgp.open_ensemble(File(tmp_path / name, **options))

    return call


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("a;b\n1,234;2\n5,678;3\n", "decimal=','", {"decimal": ","}, [1.234, 5.678]),
        ("a;b\n1,234;2\n5,678;3\n", "grouped thousands", {"decimal": "."}, [1234, 5678]),
        ("1 2\n3 4\n", "no header.*columns=", {"columns": ["a", "b"]}, [1, 3]),
        ("My runs\na b\n1 2\n3 4\n", "Lines 1, 2.*header=2", {"header": 2}, [1, 3]),
        ("a,a\n1,2\n3,4\n", "several columns", {"columns": ["a", "b"]}, [1, 3]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, message, options, expected):
    with pytest.raises(DataError, match=message):
        read(text)
    np.testing.assert_array_equal(read(text, **options).a, expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a\n1,5\n\n2,25\n\n", [1.5, np.nan, 2.25]),
        ("a;b\n1.234,5;1\n−2,5;2\n", [1234.5, -2.5]),
        ("sep=|\na|b\n1.5-100|1\n2d3|2\n", [1.5e-100, 2000]),
        ("a,b\nm,s\n1,2\na,b\n3,4 # odd\n", [1, 3]),
        ("Title,,\n,,\n,a,b\n,1,2\n,#N/A,3\n,4,5\n", [1, np.nan, 4]),
        ("a,0.1,0.2,0.3\n1,2,3,4\n5,6,7,8\n", [1, 5]),
    ],
)
def test_further_habits(read, text, expected):
    np.testing.assert_array_equal(read(text).a, expected)


def test_a_slip_in_the_first_row_is_not_taken_for_a_header(read):
    with pytest.raises(DataError, match="'1.2.3'.*positions, from 0: 0\\."):
        distgp.fit(read("a,b,c\n1.2.3,2,3\n" + "4,5,6\n" * 5), inputs="a")


def test_a_row_of_totals_is_no_run(read):
    with pytest.warns(distgp.DistGPWarning, match="'Total'"):
        assert read("run,a\nr1,1\nr2,2\nTotal,3\n").a.values.tolist() == [1, 2]


def test_a_code_page_is_named_as_a_guess(read):
    with pytest.warns(distgp.DistGPWarning, match="Windows-1252.*encoding="):
        read("čas,b\n1,2\n".encode("cp1250"))
    assert "čas" in read("čas,b\n1,2\n".encode("cp1250"), encoding="cp1250")


def test_a_table_past_the_limit_is_refused_before_it_is_unpacked(read):
    with (
        dask.config.set({"distgp.table-limit": "1MB"}),
        pytest.raises(DataError, match="over 1 MB.*Parquet"),
    ):
        read(gzip.compress(b"a,b\n" + b"1,2\n" * 10**7), "t.csv.gz")


def test_a_workbook(read):
    content, table = io.BytesIO(), pd.DataFrame({"a": [0.125, 1e-9], "b": [1, 2]})
    with pd.ExcelWriter(content) as book:
        table.to_excel(book, sheet_name="runs", startrow=2, startcol=1, index=False)
        book.sheets["runs"]["A1"] = "Campaign"
        pd.DataFrame({"note": ["x"]}).to_excel(book, sheet_name="notes")
    with pytest.raises(DataError, match="'runs', 'notes'.*sheet="):
        read(content.getvalue(), "t.xlsx")
    pd.testing.assert_frame_equal(
        read(content.getvalue(), "t.xlsx", sheet="runs").to_dataframe(), table, check_names=False
    )
    with pytest.raises(DataError, match="not a whole"):
        read(content.getvalue()[:200], "t.xlsx")


def test_npy_files(tmp_path):
    x, y = np.arange(8.0).reshape(4, 2), np.ones((4, 3, 5))
    for name, values in {"x": x, "flow": y, "bad": np.array([{}])}.items():
        np.save(tmp_path / name, values)
    runs = distgp.open_ensemble(File(tmp_path / "x.npy", columns=["a", "b"]), tmp_path / "flow.npy")
    assert runs.b.values.tolist() == [1, 3, 5, 7]
    assert runs.flow.dims == ("run", "flow_1", "flow_2")
    with pytest.raises(DataError, match="bad.npy"):
        distgp.open_ensemble(tmp_path / "bad.npy")


def test_a_wide_table_becomes_a_curve_and_a_prefix_parts_two_sources(read, tmp_path):
    wide = read(
        "a,v1_-0.5,v1_0.5,v1_10\n1,2,3,4\n5,6,7,8\n",
        curves={"v": "v1_*"},
        along="time",
        scale={"v": 2},
    )
    expected = xr.DataArray([[4.0, 6, 8], [12, 14, 16]], {"time": [-0.5, 0.5, 10]}, ("run", "time"))
    xr.testing.assert_equal(wide.v, expected)
    read("a\n7\n8\n", "u.csv")
    with pytest.raises(DataError, match="both have 'a'.*prefix"):
        distgp.open_ensemble(tmp_path / "t.csv", tmp_path / "u.csv")
    assert (
        distgp.open_ensemble(tmp_path / "t.csv", File(tmp_path / "u.csv", prefix="u_")).u_a[1] == 8
    )


@pytest.mark.parametrize("first", ["r1,NA,NA", "base,-,-", "r1,,"])
def test_a_failed_first_run_is_no_row_of_units(read, first):
    found = read(f"name,a,b\n{first}\nr2,5,6\nr3,8,9\n")
    np.testing.assert_array_equal(found.a, [np.nan, 5, 8])
    assert not found.a.attrs


def test_closing_statistics_go_only_with_a_mean_or_a_total(read):
    with pytest.warns(distgp.DistGPWarning, match="'Mean', 'Std'"):
        assert read("run,a\nr1,1\nr2,3\nMean,2\nStd,1\n").a.values.tolist() == [1, 3]
    assert read("run,a\nbase,1\nmin,0\nmax,2\n").a.values.tolist() == [1, 0, 2]


def test_a_hash_within_a_row_is_text(read):
    assert read("name,a\nrun #1,1\nrun #2,2 # odd\n").a.values.tolist() == [1, 2]
    assert read("a,grid\n1,mesh #1\n2,mesh #2 # odd\n").grid.values.tolist() == [
        "mesh #1",
        "mesh #2",
    ]


def test_a_pattern_that_catches_a_column_off_the_curve(read):
    text = "v_10,v_2,v_max\n1,2,3\n4,5,6\n"
    with pytest.raises(DataError, match=r"'v_max'.*'v_\[0-9\]\*'"):
        read(text, curves={"v": "v_*"})
    assert read(text, curves={"v": "v_[0-9]*"}).v_at.values.tolist() == [10, 2]


RUNS = "k,m,q\n" + "".join(f"{i}.5,{i},-{i}\n" for i in range(8))


@pytest.mark.parametrize(
    "settings",
    [
        "parameter,min,max\nk,0,9\nm,0,7\n\n",
        "parameter,min,max\nk,0,9\nm,0,7\n",
        "nx,ny,dt\n64,32,0.1\n\n",
        "solver,gmres,\ntolerance,1e-8,\n,,\n",
        "name,kind,unit\nk,real,m\n\n",
        "name,min,max,prior\nk,0,9,flat\n\n",
        "nx,64\nny,32\n\nname,min,max\nk,0,9\n\n",
    ],
)
@pytest.mark.filterwarnings("ignore:Line .* is read as the header")
def test_a_table_of_settings_above_the_runs(read, settings):
    xr.testing.assert_equal(read(settings + RUNS), read(RUNS))


def test_rows_that_may_be_runs_are_not_dropped_in_silence(read):
    with pytest.warns(distgp.DistGPWarning, match="Line 4.*header=4"):
        read("a,b,c\n1,2,3\n\n" + RUNS)
    crashed = read("id,a,b\nr0,1,2\nr1,killed,timeout\n" + "r2,3,4\n" * 6)
    assert crashed.a.size == 8


def test_quoted_cells_that_hold_line_breaks(read):
    text = 'a,"wall\ntime",note\n1,2,"first\n\n# said ""no"", 3"\n4,5,5" pipe\n6,7,"x\ny"\n'
    runs = read(text.replace("\n", "\r\n"))
    assert runs["wall time"].values.tolist() == [2, 5, 7]
    assert runs.note.values.tolist() == ['first\n\n# said "no", 3', '5" pipe', "x\ny"]
    with pytest.raises(DataError, match="Line 9 "):
        read(text + "8,9\n")


@pytest.mark.parametrize("rest", ['3,4,"\n5,6,c\n', "3,4,b\n5,6,c\n"])
def test_a_stray_quote_swallows_no_row(read, rest):
    with pytest.raises(DataError, match="Line 3.*quote"):
        read('a,b,note\n0,0,a\n1,2,"\n' + rest)


def test_missing_values_in_any_case_and_text_that_resembles_them(read):
    runs = read("a,salt\nNan,Na\nINF,K\nna,none\n2,Na\n")
    np.testing.assert_array_equal(runs.a, [np.nan, np.inf, np.nan, 2])
    assert runs.salt.values.tolist() == ["Na", "K", "none", "Na"]


def test_no_column_is_looked_up_by_walking_all_the_others(tmp_path, monkeypatch):
    """``dataset[name]`` does that, which makes a wide table quadratic."""
    table = pd.DataFrame(np.random.default_rng(0).random((5, 300))).add_prefix("c")
    table.to_csv(tmp_path / "wide.csv", index=False)
    table.add_prefix("d").to_parquet(tmp_path / "wide.parquet")
    lookups = []
    original = xr.Dataset.__getitem__
    monkeypatch.setattr(xr.Dataset, "__getitem__", lambda d, k: lookups.append(k) or original(d, k))
    curve = File(tmp_path / "wide.parquet", curves={"v": "dc1*"})
    runs = distgp.open_ensemble(tmp_path / "wide.csv", curve)
    assert len(find_schema(open_source(runs), ["c0"], None, None).outputs) > 400
    assert len(lookups) < 20


@pytest.mark.parametrize(
    ("header", "meant"), [("lift,Lift SD", "'lift_sd'"), ("lift,DRAG", "'drag'")]
)
def test_a_measurement_spelt_another_way_is_not_ignored_in_silence(read, header, meant):
    k = np.linspace(0, 1, 12)
    method = distgp.Vecchia(kernel="matern52", geometry="scaled", trend="constant", nugget=0)
    emulator = distgp.fit({"k": k, "lift": np.sin(k), "drag": k**2}, inputs="k", method=method)
    with pytest.warns(distgp.DistGPWarning, match=f"is not used.*name it {meant}"):
        distgp.history_match(
            emulator, read(f"{header}\n0.5,0.1\n"), {"k": k}, model_sd={"lift": 0.1}
        )
