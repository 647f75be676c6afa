"""A fit or a prediction that is killed goes on from its own finished parts, and from no others."""

import json
import shutil
import time
from collections import Counter

import dask
import h5py
import numpy as np
import pytest
import xarray as xr
from examples import INPUTS, assert_same, ripple, wave
from faults import each_kill

import distgp
from distgp.blocks import partition, shuffle
from distgp.emulator import predict
from distgp.emulator.export import write_predictions
from distgp.encoding import table_building
from distgp.encoding.fields import decomposition, tiles
from distgp.io import leases, writers
from distgp.io.location import Location
from distgp.io.sources import stamp_of

METHOD = distgp.Vecchia(
    kernel="matern52", geometry="scaled", trend="constant", nugget=0, fit_size=60, neighbors=12
)
RUNS = wave.runs(600)
POINTS = wave.points(40, seed=1)
STEPS = {
    "read": (table_building, "_write_part"),
    "spill": (tiles._Spilled, "write"),
    "moments": (decomposition, "_second_moments"),
    "estimate": (distgp.Vecchia, "estimate"),
    "route": (shuffle, "_read_part"),
    "sort": (partition, "kd_order"),
    "predict": (predict, "_predict"),
}


class Steps(Counter):
    """Counts the steps that are finished. The one named in ``stop`` is interrupted."""

    stop = None

    def counted(self, name, function):
        def step(*arguments):
            if self.stop == (name, self[name]):
                raise KeyboardInterrupt
            self[name] += 1
            return function(*arguments)

        return step

    def interrupt(self, name, after, work, *arguments, **options):
        self.stop = name, after
        with pytest.raises(KeyboardInterrupt):
            work(*arguments, **options)
        self.stop = None
        self.clear()


@pytest.fixture
def steps(small_blocks, monkeypatch):
    counts = Steps()
    for name, (owner, attribute) in STEPS.items():
        monkeypatch.setattr(owner, attribute, counts.counted(name, getattr(owner, attribute)))
    with dask.config.set(scheduler="synchronous"):
        yield counts


@pytest.fixture
def archive(tmp_path):
    RUNS.to_netcdf(tmp_path / "runs.nc")
    return tmp_path / "runs.nc"


def fit(runs, store, **options):
    return distgp.fit(runs, inputs=INPUTS, method=METHOD, store=store, **options)


def assert_as_undisturbed(emu, store, runs=RUNS, **options):
    assert_same(emu.predict(POINTS), fit(runs, None, **options).predict(POINTS))
    (content,) = store.glob("content-*")
    assert not [*content.rglob("*.partial"), *content.rglob("scratch*"), *content.glob("progress")]


@pytest.mark.parametrize(
    ("step", "left"),
    [
        ("read", {"read": 1, "estimate": 1, "route": 4, "sort": 4}),
        ("route", {"route": 1, "sort": 4}),
        ("sort", {"sort": 1}),
    ],
)
def test_only_what_is_left_is_done(steps, archive, tmp_path, step, left):
    steps.interrupt(step, 3, fit, archive, tmp_path / "m")
    with pytest.raises(distgp.DistGPError, match="has not finished"):
        distgp.load(tmp_path / "m")
    emu = fit(archive, tmp_path / "m")
    assert +steps == left
    assert_as_undisturbed(emu, tmp_path / "m")


@pytest.mark.parametrize("run_count", [25, 140])  # Fewer than the cells, and more.
def test_a_field_keeps_its_chunks_and_the_passes_for_its_basis(steps, tmp_path, run_count):
    ripple.runs(run_count).chunk(run=5).to_zarr(tmp_path / "runs.zarr", consolidated=False)

    def fit_field(name):
        options = {"method": METHOD, "basis": distgp.Basis(rank=2), "store": tmp_path / name}
        return distgp.fit(tmp_path / "runs.zarr", inputs=["a", "b"], outputs="h", **options)

    with dask.config.set({"distgp.tile-size": 100, "distgp.exact-size": 4}):
        expected = fit_field("whole").predict(POINTS)
        whole = steps.copy()
        for step, after, redone in [
            ("spill", 3, {"spill": whole["spill"] - 2}),
            ("moments", whole["moments"] - 1, {"spill": 1}),
            ("estimate", 1, {"spill": 1, "moments": 0, "estimate": 1}),
        ]:
            steps.clear()
            steps.interrupt(step, after, fit_field, step)
            spilled = sorted((tmp_path / step).glob("*/progress/*/(*)"))
            spilled[0].write_bytes(bytes(spilled[0].stat().st_size))
            assert_same(fit_field(step).predict(POINTS), expected, 0)
            assert {name: steps[name] for name in redone} == redone
            assert step == "spill" or steps["moments"] <= whole["moments"] / 2
            assert not list((tmp_path / step).glob("*/progress"))


def test_a_kill_at_each_kind_of_change(steps, archive, tmp_path):
    (tmp_path / "work").mkdir()
    with dask.config.set({"distgp.fan-out": 2}):
        copies = each_kill(tmp_path / "work", lambda: fit(archive, tmp_path / "work/m"), depth=4)
        expected = distgp.load(tmp_path / "work/m").predict(POINTS)
        sorts = set()
        for copy in copies[1::3]:
            steps.clear()
            assert_same(fit(archive, copy / "m", overwrite=True).predict(POINTS), expected, 0)
            assert len(list(copy.glob("m/content-*"))) == 1
            sorts.add(steps["sort"])
    assert {0, 4} <= sorts


@pytest.mark.parametrize("in_file", [True, False])
def test_parts_of_other_runs_are_not_used(steps, archive, tmp_path, monkeypatch, in_file):
    # The sample cannot show the change, so only the archive's stamp or digest can.
    monkeypatch.setattr(distgp.Vecchia, "sample_size", lambda self: 100)
    sampled = np.random.default_rng(0).choice(600, 100, replace=False)
    run = np.setdiff1d(np.arange(600), sampled)[0]
    steps.interrupt("sort", 3, fit, archive if in_file else RUNS, tmp_path / "m")
    changed = RUNS.copy(deep=True)
    changed.y[run] = RUNS.y.mean()
    archive.unlink()
    changed.to_netcdf(archive)
    emu = fit(archive if in_file else changed, tmp_path / "m")
    assert steps["sort"] == 4
    assert emu.predict(RUNS.isel(run=run)).y == pytest.approx(RUNS.y.mean().item(), abs=1e-4)
    assert_as_undisturbed(emu, tmp_path / "m", changed)


def test_a_file_whose_values_are_in_another_has_no_stamp(archive, tmp_path):
    layout = h5py.VirtualLayout((600,), float)
    layout[:] = h5py.VirtualSource(archive, "y", (600,))
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("y", layout)
    assert stamp_of(archive)
    assert not stamp_of(tmp_path / "virtual.h5")


def test_a_dataset_is_read_again_and_then_known(steps, tmp_path):
    steps.interrupt("sort", 3, fit, RUNS, tmp_path / "m")
    emu = fit(RUNS.chunk(run=70), tmp_path / "m")
    assert +steps == {"read": 4, "sort": 1}
    assert_as_undisturbed(emu, tmp_path / "m")


@pytest.mark.parametrize("options", [{"seed": 1}, {"transforms": {"c": "log"}}])
def test_parts_of_other_options_are_not_used(steps, archive, tmp_path, options):
    steps.interrupt("sort", 3, fit, archive, tmp_path / "m")
    emu = fit(archive, tmp_path / "m", **options)
    assert +steps == {"read": 4, "estimate": 1, "route": 4, "sort": 4}
    assert_as_undisturbed(emu, tmp_path / "m", **options)


def test_what_a_crash_lost_is_written_again(steps, archive, tmp_path):
    steps.interrupt("sort", 3, fit, archive, tmp_path / "m")
    for pattern in "*/runs/inputs/c/1/0", "*/model-0-0/blocks/c/*/0/0":
        next((tmp_path / "m").glob(pattern)).write_bytes(b"")
    emu = fit(archive, tmp_path / "m")
    assert +steps == {"read": 1, "sort": 2}
    assert_as_undisturbed(emu, tmp_path / "m")


@pytest.mark.parametrize(("silence", "sorts"), [(leases.LEASE - 0.3, 1), (0, 4)])
def test_a_fit_on_another_machine_keeps_its_parts_until_its_lease_lapses(
    steps, archive, tmp_path, monkeypatch, silence, sorts
):
    steps.interrupt("sort", 3, fit, archive, tmp_path / "m")
    (content,) = (tmp_path / "m").glob("content-*")
    plan = json.loads((content / "progress/plan.json").read_text())
    if silence:
        plan["started"] -= 2 * leases.LEASE
        (content / "progress/plan.json").write_text(json.dumps(plan))
    holder = {"machine": "elsewhere", "pid": 1, "renewed": time.time() - silence}
    content.with_name(f"{content.name}.0.lease").write_text(json.dumps(holder))
    sleep = time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: sleep(min(seconds, 0.05)))
    fit(archive, tmp_path / "m")
    assert steps["sort"] == sorts
    assert content.exists()


def test_a_prediction_goes_on_with_the_same_emulator_and_points(steps, tmp_path, monkeypatch):
    name = "out.zarr"
    monkeypatch.setattr(writers, "_GATHER", 0)
    emu = fit(RUNS, tmp_path / "m")
    other = fit(RUNS.assign(y=-RUNS.y), tmp_path / "other")
    points = wave.points(4000, seed=2)
    moved = points.assign(a=points.a.where(np.arange(4000) != 5, 0.5))
    where = Location.of(tmp_path / "killed" / name)
    with dask.config.set({"distgp.wave-size": 500}):
        steps.interrupt("predict", 5, write_predictions, emu, points, where)
        assert not where.exists()
        cases = (distgp.load(tmp_path / "m"), points), (other, points), (emu, moved)
        done = []
        for i, (emulator, asked) in enumerate(cases):
            folder = shutil.copytree(tmp_path / "killed", tmp_path / str(i))
            steps.clear()
            write_predictions(emulator, asked, Location.of(folder / name))
            done.append(steps["predict"])
            assert_same(xr.load_dataset(folder / name), emulator.predict(asked))
            assert [path.name for path in folder.iterdir()] == [name]
    assert done[:2] == [3, 8]
    assert done[2] in (3, 4)
