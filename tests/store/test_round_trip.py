"""Whatever `fit` accepts is saved, loaded and written, with its names, labels and attributes."""

import datetime
import tempfile
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import PAPER
from faults import LONG
from hypothesis import example, given, settings
from hypothesis import strategies as st

import distgp
from distgp.errors import DataError, DistGPWarning, OptionError
from distgp.io.location import Location
from distgp.io.writers import as_text, write_result
from distgp.store.arrays import ZarrArrayStore

COUNT = 8
STEPS = np.arange(COUNT)
LABELS = {
    "mixed": np.array(["base", 1, 2.5, None, (3, "x"), True, b"\xff", Decimal("0.1")], object),
    "text": np.array(["é", "a/b", "", " ", "1", "nan", "x\ny", "=1"]),
    "bytes": STEPS.astype("S2"),
    "flags": STEPS > 3,
    "big-endian": STEPS.astype(">i4"),
    "huge": np.uint64(2**63) + STEPS.astype(np.uint64),
    "halves": (STEPS / 2).astype(np.float32),
    "dates": pd.date_range("2011-03-01", periods=COUNT, freq="7h"),
    "zoned": pd.date_range("2011-03-01", periods=COUNT, tz="Europe/Oslo"),
    "days": np.array([datetime.date(2011, 3, 1 + i) for i in range(COUNT)]),
    "360 days": xr.date_range("0007-02-27", periods=COUNT, calendar="360_day"),
    "durations": pd.to_timedelta(STEPS, "min"),
    "periods": pd.period_range("2011-03", periods=COUNT, freq="M"),
    "bins": pd.interval_range(0, COUNT),
    "categories": pd.CategoricalIndex(list("qwertyui")),
}
ATTRS = [
    {},
    {"units": "months since 1979-01-01"},
    {"units": "hours since 1979-01-01", "calendar": "noleap"},
    {"units": "days", "a/b": None, "NAME": True, 3: {"deep": [1, "x"]}},
    {"flags": np.arange(3), "scale": np.float32(0.5), "ragged": [[1], [2, 3]], "big": 2**70},
]
AWKWARD = ["C/N", "C_N", "..", "zarr.json", "__x", "a\\b", "-1", " x ", "v0", "e\u0301", "é" * 200]
names = st.sampled_from(AWKWARD) | st.text(st.characters(codec="utf-8"), min_size=1, max_size=6)
kinds = st.sampled_from(list(LABELS))


def listed(variable):
    values = np.asarray(variable.to_index() if variable.ndim else variable.values, object)
    return [repr(value) for value in values.ravel()]


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_every_kind_are_saved_and_written(kind, tmp_path):
    data = xr.Dataset({"y": ("run", STEPS / 4)}, {"run": LABELS[kind], "one": "a"})
    group = ZarrArrayStore(Location.of(tmp_path / "labels"))
    back = group.labels(group.keep_labels(data.coords))
    assert (listed(back["run"]), back["one"].item()) == (listed(data.run), "a")
    for suffix in "zarr", "nc", "parquet", "csv":
        write_result(data, Location.of(tmp_path / f"r.{suffix}"))
    assert pd.read_parquet(tmp_path / "r.parquet").run.nunique() == len(set(listed(data.run)))


def test_labels_too_long_for_memory_stay_lazy(tmp_path, monkeypatch):
    for module in "store.arrays", "store.labels", "io.ensemble":
        monkeypatch.setattr(f"distgp.{module}.INDEX_LIMIT", 3)
    kept = {kind: ("run", np.asarray(LABELS[kind])) for kind in ("mixed", "text", "dates", "huge")}
    data = xr.Dataset(coords=kept).chunk(run=5)
    group = ZarrArrayStore(Location.of(tmp_path))
    back = group.labels(group.keep_labels(data.coords))
    assert all(back[kind].chunks for kind in kept)
    xr.testing.assert_identical(back.to_dataset().compute(), data.compute())


@settings(max_examples=60 if LONG else 1)
@given(st.lists(names, min_size=5, max_size=5, unique=True), kinds, kinds, st.sampled_from(ATTRS))
@example(AWKWARD[:5], "mixed", "halves", ATTRS[1])
@example(AWKWARD[5:10], "zoned", "big-endian", ATTRS[2])
@example(AWKWARD[6:], "360 days", "durations", ATTRS[3])
def test_what_fit_accepts_is_kept(words, run_kind, cell_kind, attrs):
    x, scalar, field, run, cell = words
    values = STEPS / COUNT
    curves = np.sin(np.add.outer(values, values))
    variables = {x: (run, values), scalar: (run, values**2, attrs), field: ((run, cell), curves)}
    runs = xr.Dataset(variables, {run: LABELS[run_kind], cell: LABELS[cell_kind]})
    runs[cell].attrs = attrs
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", DistGPWarning)
        try:
            emu = distgp.fit(runs, inputs=[x], method=PAPER, basis=distgp.Basis(rank=1))
        except (DataError, OptionError):
            assert not set(words) <= set(AWKWARD)
            return
        emu.save(Path(folder, "m"))
        expected = emu.cross_validate()
        found = distgp.load(Path(folder, "m")).cross_validate()
        xr.testing.assert_equal(found, expected)
        assert found[scalar].attrs == found[cell].attrs == expected[scalar].attrs
        for suffix in "zarr", "nc":
            write_result(expected, Location.of(path := Path(folder, f"r.{suffix}")))
            back = distgp.open_ensemble(path)
            assert {*back.variables} == {*expected.variables}
            assert back[field].variable.equals(expected[field].variable)
            assert len(back[scalar].attrs | back[scalar].encoding) >= len(attrs)
        for suffix, read in ("parquet", pd.read_parquet), ("csv", pd.read_csv):
            write_result(expected, Location.of(path := Path(folder, f"r.{suffix}")))
            if suffix == "parquet" or "\0" not in field:  # pandas ends a name there.
                column = read(path)[as_text(field) if suffix == "csv" else field]
                np.testing.assert_allclose(column, expected[field].values.ravel())
