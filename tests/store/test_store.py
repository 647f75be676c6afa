import errno
import json
import shutil
import signal

import numpy as np
import pytest
import xarray as xr
from examples import INPUTS, PAPER, assert_same, python

import distgp
from distgp.emulator.storage import write_model
from distgp.errors import OptionError, StoreError
from distgp.io.location import Location
from distgp.models.model import ModelState
from distgp.store.arrays import ZarrArrayStore
from distgp.store.root import FORMAT_VERSION


@pytest.fixture(scope="module")
def emu(runs):
    return distgp.fit(runs, inputs=INPUTS, method=PAPER)


@pytest.fixture
def saved(emu, tmp_path):
    emu.save(tmp_path / "m.zarr")
    return tmp_path / "m.zarr"


def test_a_new_process_predicts_the_same(emu, saved, points, tmp_path):
    points.to_netcdf(tmp_path / "p.nc")
    python(
        "-c", "import distgp; distgp.load('m.zarr').predict('p.nc').to_netcdf('o.nc')", cwd=tmp_path
    )
    assert_same(xr.load_dataset(tmp_path / "o.nc"), emu.predict(points), 0)


def test_everything_survives_a_round_trip(emu, saved, points, tmp_path):
    distgp.load(shutil.move(saved, tmp_path / "moved")).save(tmp_path / "copy")
    back = distgp.load(tmp_path / "copy")
    assert back.describe() == emu.describe()
    assert back.cross_validate().identical(emu.cross_validate())
    assert back.sample(points, draws=3).identical(emu.sample(points, draws=3))


def test_xarray_opens_the_store(saved, runs):
    tree = xr.open_datatree(saved, engine="zarr", consolidated=False)
    assert tree.attrs["format_version"] == FORMAT_VERSION
    assert (tree[tree.attrs["content"]]["runs/inputs"][:, 0] == runs.a.values).all()


def test_xarray_opens_a_model_that_holds_models(tmp_path):
    inner = ModelState("", {}, {"weights": np.ones(3)})
    group = ZarrArrayStore(Location.of(tmp_path))
    write_model(ModelState("", {}, {"weights": np.ones(1)}, members={"member-0": inner}), group)
    tree = xr.open_datatree(tmp_path, engine="zarr", consolidated=False)
    assert tree["member-0/weights"].size == 3


def test_only_an_emulator_is_replaced_and_only_on_request(emu, saved, tmp_path):
    with pytest.raises(OptionError, match="overwrite=True"):
        emu.save(saved)
    emu.save(saved, overwrite=True)
    assert len(list(saved.glob("content-*"))) == 1
    (tmp_path / "thesis.tex").write_text("years of work")
    for path in tmp_path, tmp_path / "thesis.tex":
        with pytest.raises(OptionError, match="not a distgp emulator"):
            emu.save(path, overwrite=True)


KILLED_SAVE = """
import os, signal, sys, distgp
emu, left, replace = distgp.load(sys.argv[1]), int(sys.argv[3]), os.replace
def dying(*paths, **options):
    global left
    left -= 1
    if left == 0 or (left < 0 and str(paths[1]) == os.path.join(sys.argv[2], "zarr.json")):
        os.kill(os.getpid(), signal.SIGKILL)
    replace(*paths, **options)
os.replace = dying
emu.save(sys.argv[2], overwrite=True)
"""


@pytest.mark.parametrize("files", [1, 8, -1])
def test_a_killed_save_leaves_the_earlier_emulator(emu, saved, runs, points, tmp_path, files):
    other = distgp.fit(runs.assign(y=-runs.y), inputs=INPUTS, method=PAPER, store=tmp_path / "new")
    done = python("-c", KILLED_SAVE, tmp_path / "new", saved, files, check=False)
    assert done.returncode == -signal.SIGKILL
    assert_same(distgp.load(saved).predict(points), emu.predict(points), 0)
    other.save(saved, overwrite=True)
    assert len(list(saved.glob("content-*"))) == 1


@pytest.mark.parametrize("replacing", [False, True])
def test_a_full_disk_is_named_and_leaves_no_half_store(
    emu, saved, runs, points, small_blocks, monkeypatch, replacing
):
    write, path = Location.write, saved if replacing else saved.with_name("fresh")

    def full(self, *pieces, **options):
        if "/blocks/" in self.path:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, *pieces, **options)

    monkeypatch.setattr(Location, "write", full)
    with pytest.raises(StoreError, match="No space left.*Free some space"):
        distgp.fit(runs, inputs=INPUTS, method=PAPER, store=path, overwrite=True)
    assert [p.name for p in saved.parent.iterdir()] == ["m.zarr"]
    assert_same(distgp.load(saved).predict(points), emu.predict(points), 0)


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def flip(path):
    content = bytearray(path.read_bytes())
    content[40] ^= 1
    path.write_bytes(content)


def chunk(store):
    return next(store.glob("*/model-0-0/blocks/c/0/0/0"))


def attribute(**changes):
    return lambda store: edit(store / "zarr.json", lambda root: root["attributes"].update(changes))


def plug_in(store):
    edit(
        next(store.glob("*/runs/inputs/zarr.json")),
        lambda a: a["codecs"].append({"name": "numcodecs.pickle"}),
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda store: chunk(store).unlink(), "truncated or damaged.*missing"),
        (lambda store: chunk(store).write_bytes(b"short"), "truncated or damaged"),
        (lambda store: flip(chunk(store)), "truncated or damaged"),
        (lambda store: (store / "zarr.json").write_text("{"), "truncated or damaged"),
        (lambda store: shutil.rmtree(next(store.glob("*/runs"))), "truncated or damaged"),
        (attribute(format_version=99), "newer distgp"),
        (attribute(method="os.system"), "newer distgp"),
        (attribute(content="../elsewhere"), "damaged"),
        (plug_in, "numcodecs.pickle"),
        (shutil.rmtree, "does not exist"),
    ],
)
def test_a_damaged_store_says_how(saved, damage, message):
    damage(saved)
    with pytest.raises(StoreError, match=message):
        distgp.load(saved)


def test_a_foreign_store(runs, tmp_path):
    runs.to_zarr(tmp_path / "r.zarr", consolidated=False)
    with pytest.raises(StoreError, match="not a distgp emulator"):
        distgp.load(tmp_path / "r.zarr")


def test_a_lazy_emulator_reports_a_missing_chunk(runs, points, small_blocks, tmp_path):
    distgp.fit(runs, inputs=INPUTS, method=PAPER, store=tmp_path / "m")
    chunk(tmp_path / "m").unlink()
    emu = distgp.load(tmp_path / "m")
    with pytest.raises(StoreError, match="missing"):
        emu.predict(points)
