"""A damaged store gives the right answer or a `DistGPError`, and nothing else."""

import json
import random
import tarfile

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from faults import LONG

import distgp
from distgp.errors import DistGPError, StoreError
from distgp.store.checks import checksum

POINTS = {"a": [0.2, 0.7]}
VALUES = [None, True, -1, 0, 1, 3, 10**13, 0.5, "", "big", "int64", "float32", "v2", ".", [], {}]


@pytest.fixture
def released(tmp_path):
    """Saved by release 0.1.0, with a curve along "months since" and other kinds of time."""
    with tarfile.open(ROOT / "tests/stores/v1-time-axes.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "model.zarr"


@pytest.fixture(params=["version 1", "today's version"])
def store(request, released):
    if request.param != "version 1":
        distgp.load(released).save(released, overwrite=True)
    return released


def test_times_come_back_as_they_were_given(store):
    found = distgp.load(store).cross_validate()
    for name, values, units in (
        ("time", [0, 1, 2], "months since 1990-01-01"),
        ("day", [0, 31, 59], "days since 1990-01-01"),
        ("lead", [1, 2, 3], "hours"),
    ):
        assert (found[name].values.tolist(), found[name].attrs) == (values, {"units": units})
    assert (found.date == pd.date_range("1990-01-01", periods=3)).all()
    assert (found.wait.values == pd.to_timedelta([1, 2, 3], "h")).all()
    assert (found.wet.dtype, found.site.values[2], found.run.values[9]) == (bool, "é", "r9")


def rewrite(store, pattern, **changes):
    """Change an array's metadata, and make the checksums agree."""
    file = next(store.glob(f"*/{pattern}/zarr.json"))
    metadata = json.loads(file.read_text()) | changes
    file.write_text(json.dumps(metadata))
    root = json.loads((store / "zarr.json").read_text())
    attrs = root["attributes"]
    if attrs.pop("checksum", None):
        attrs["array_checksums"][pattern] = checksum(metadata)
        attrs["checksum"] = checksum(attrs)
    (store / "zarr.json").write_text(json.dumps(root))


def grid(*sizes):
    return {"name": "regular", "configuration": {"chunk_shape": sizes}}


@pytest.mark.parametrize(
    ("pattern", "changes", "message"),
    [
        ("runs/counts", {"shape": [10**13]}, "shape"),
        ("runs/counts", {"shape": [10**10], "chunk_grid": grid(10**10)}, "shape"),
        ("field-0/labels/v0", {"shape": [10**12]}, "shape"),
        ("runs/inputs", {"codecs": [{"name": "bytes"}, {"name": "numcodecs.pickle"}]}, "pickle"),
        ("labels/v0", {"codecs": [{"name": "vlen-utf8"}, {"name": "blosc"}]}, "blosc"),
        ("runs/inputs", {"storage_transformers": [{"name": "x"}]}, "not as distgp writes"),
    ],
)
def test_absurd_metadata_are_refused(store, pattern, changes, message):
    rewrite(store, pattern, **changes)
    with pytest.raises(StoreError, match=message):
        distgp.load(store)


def places(value):
    keys = value if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def damage(content, structured, rng):
    """Other content for a file, or None to remove it."""
    if structured and rng.random() < 0.75:
        document = json.loads(content)
        holder, key = rng.choice(list(places(document)))
        if rng.random() < 0.15:
            del holder[key]
        else:
            near = (
                [holder[key] + 1, holder[key] - 1] * 8 if type(holder[key]) in (int, float) else []
            )
            holder[key] = rng.choice(VALUES + near)
        return json.dumps(document).encode()
    place = rng.randrange(len(content))
    flipped = (
        content[:place] + bytes([content[place] ^ 1 << rng.randrange(8)]) + content[place + 1 :]
    )
    return rng.choice([None, content[:place], flipped, flipped, bytes(len(content)), b"[" * 10**5])


def test_fuzzed_stores(store):
    # Nothing guards the manifest of version 1, nor the attributes of its labels.
    checked = "checksum" in (store / "zarr.json").read_text()
    expected = distgp.load(store).predict(POINTS)
    files = sorted((p for p in store.rglob("*") if p.is_file()), key=lambda p: p.parts[::-1])
    files += [store / "zarr.json"] * 20
    files = [f for f in files if checked or (f.parent != store and "labels" not in f.parts)]
    rng = random.Random(7)
    refused = 0
    for _ in range(1200 if LONG else 50):
        file = rng.choice(files)
        content = file.read_bytes()
        changed = damage(content, file.suffix == ".json", rng)
        file.unlink() if changed is None else file.write_bytes(changed)
        try:
            assert distgp.load(store).predict(POINTS).identical(expected), (file, changed)
        except DistGPError:
            refused += 1
        file.write_bytes(content)
    assert refused > 20


def test_a_changed_parameter_is_noticed(released):
    distgp.load(released).save(released, overwrite=True)
    root = json.loads((released / "zarr.json").read_text())
    root["attributes"]["outputs"][0]["scale"] *= np.e
    (released / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match="checksum"):
        distgp.load(released)
