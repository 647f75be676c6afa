"""Whatever fails or overlaps, a store holds the old emulator or the new one, whole."""

import errno
import gc
import os
import threading

import dask
import numpy as np
import portalocker
import pytest
from examples import INPUTS, PAPER, assert_same, wave
from faults import LONG, assert_flushed_first, each_failure, each_kill, intercepted

import distgp
from distgp.errors import DistGPError, OptionError, StoreError
from distgp.io import leases
from distgp.io.location import Location
from distgp.store.manifest import atomic_save, read_content

RUNS = wave.runs(24)


@pytest.fixture(scope="module")
def pair():
    return [distgp.fit(RUNS.assign(y=k * RUNS.y), inputs=INPUTS, method=PAPER) for k in (1, -3)]


def save(path, value, overwrite=True, meanwhile=lambda: None):
    with atomic_save(Location.of(path), overwrite) as draft:
        draft.folder.child("runs").keep("values", np.full(2, value), ("run",))
        meanwhile()
        draft.manifest = {"value": value}


def value_of(path):
    def read(manifest, group):
        assert (group.child("runs").array("values")[...] == manifest["value"]).all()
        return manifest["value"]

    return read_content(Location.of(path), read)


def attempt(action, *arguments, **options):
    try:
        action(*arguments, **options)
    except DistGPError:
        return False
    return True


def contents(path):
    return len([p for p in path.glob("content-*") if p.is_dir()])


def test_each_operation_of_a_save_fails_in_turn(tmp_path):
    path = tmp_path / "m"
    save(path, 1.0)
    outcomes = set()
    for succeeded in each_failure(path, lambda: attempt(save, path, 2.0), depth=3):
        outcomes.add((succeeded, value_of(path)))
        save(path, 3.0)
        assert sorted(p.name[:7] for p in path.iterdir()) == ["content", "zarr.js"]
    assert outcomes == {(False, 1.0), (False, 2.0), (True, 2.0)}


def test_no_passing_error_lets_a_save_replace_what_it_must_not(tmp_path):
    path = tmp_path / "m"
    save(path / "model", 1.0)
    (path / "foreign").mkdir()
    (path / "foreign/zarr.json").write_text("{}")

    def both():
        return attempt(save, path / "model", 2.0, False) | attempt(save, path / "foreign", 2.0)

    for succeeded in each_failure(path, both):
        assert not succeeded
        assert (value_of(path / "model"), (path / "foreign/zarr.json").read_text()) == (1.0, "{}")


@pytest.mark.skipif(not LONG, reason="set DISTGP_LONG_TESTS=1")
def test_each_operation_of_an_emulators_save_fails_in_turn(pair, tmp_path):
    path = tmp_path / "m"
    pair[0].save(path)
    answers = [emu.predict(RUNS).y for emu in pair]
    for succeeded in each_failure(path, lambda: attempt(pair[1].save, path, overwrite=True)):
        found = distgp.load(path).predict(RUNS).y
        assert any(found.equals(answer) for answer in answers[succeeded:])


def test_a_kill_at_any_point_of_a_save(pair, tmp_path):
    path = tmp_path / "m"
    pair[0].save(path)
    answers = [emu.predict(RUNS).y.values.tolist() for emu in pair]
    copies = each_kill(path, lambda: attempt(pair[1].save, path, overwrite=True), depth=3)
    found = [answers.index(distgp.load(copy).predict(RUNS).y.values.tolist()) for copy in copies]
    assert found == sorted(found)
    assert set(found) == {0, 1}


def test_a_first_save_that_is_killed_can_be_run_again(tmp_path):
    path = tmp_path / "parent/m"
    path.parent.mkdir()
    for copy in each_kill(path.parent, lambda: attempt(save, path, 1.0), depth=None):
        if not attempt(value_of, copy / "m"):
            save(copy / "m", 1.0, overwrite=False)
        assert (value_of(copy / "m"), contents(copy / "m")) == (1.0, 1)


def test_all_is_flushed_before_it_is_published(pair, tmp_path):
    def files():
        return tmp_path.rglob("*")

    path = tmp_path / "new/m"
    assert_flushed_first(tmp_path, lambda: attempt(pair[0].save, path), path / "zarr.json", files)


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_a_save_within_a_save(tmp_path, scheme):
    path = f"{scheme}{tmp_path}/m"
    with pytest.raises(OptionError, match="holds an emulator"):
        save(path, 1.0, False, meanwhile=lambda: save(path, 2.0, False))
    assert value_of(path) == 2.0
    save(path, 3.0, meanwhile=lambda: save(path, 4.0))
    assert value_of(path) == 3.0
    assert len(Location.of(path).children()) == 2


def test_a_save_that_begins_while_another_tidies_up_keeps_its_draft(tmp_path, monkeypatch):
    path = tmp_path / "m"
    save(path, 0.0)
    draft = path / "content-0123456789ab"
    half_written = path / f"{draft.name}.0123456789ab.lease.01234567.partial"
    half_written.touch()

    def begin_meanwhile(seconds):
        if half_written.exists():
            half_written.rename(path / f"{draft.name}.0123456789ab.lease")
            draft.mkdir()

    monkeypatch.setattr("distgp.io.leases.time.sleep", begin_meanwhile)
    save(path, 1.0)
    assert draft.is_dir()


def test_saves_and_loads_at_once(tmp_path):
    path = tmp_path / "m"
    save(path, 0.0)
    found = []

    def work(value):
        for _ in range(6):
            save(path, value)
            found.append(value_of(path))

    threads = [threading.Thread(target=work, args=(value,)) for value in (1.0, 2.0, 3.0)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (len(found), contents(path)) == (18, 1)


def test_a_save_that_stood_still_past_its_lease_publishes_nothing(tmp_path, monkeypatch):
    def overtake():
        later = leases.time.time() + leases.LEASE + 1
        monkeypatch.setattr(leases.time, "time", lambda: later)
        save(tmp_path, 2.0)

    with pytest.raises(StoreError, match="stood still"):
        save(tmp_path, 1.0, meanwhile=overtake)
    assert value_of(tmp_path) == 2.0


def test_a_load_that_a_save_overtakes_begins_again(pair, tmp_path):
    pair[0].save(tmp_path / "m")
    rivals = [pair[1]]

    def overtake(name, path, *rest):
        if rivals and str(path).endswith("scalars/zarr.json"):
            rivals.pop().save(tmp_path / "m", overwrite=True)

    with pytest.MonkeyPatch.context() as patch:
        read = Location.read
        patch.setattr(Location, "read", lambda self: overtake("read", self.path) or read(self))
        loaded = distgp.load(tmp_path / "m")
    assert_same(loaded.predict(RUNS), pair[1].predict(RUNS), 0)


@pytest.mark.parametrize("place", ["disk", "disk without locks", "object store"])
def test_a_reader_keeps_its_content_while_it_lasts(pair, tmp_path, monkeypatch, place):
    def unsupported(*arguments):
        raise portalocker.LockException(errno.ENOSYS)

    if place == "disk without locks":
        monkeypatch.setattr(portalocker, "lock", unsupported)
    path = f"{'memory://' if place == 'object store' else ''}{tmp_path}/m"
    pair[0].save(path)
    with dask.config.set({"distgp.cache-size": 100}):
        pending = distgp.load(path).predict(RUNS.chunk())
    gc.collect()
    save(path, 1.0)
    assert_same(pending.compute(), pair[0].predict(RUNS))
    del pending
    gc.collect()
    save(path, 2.0)
    assert len(Location.of(path).children()) == 2


def test_a_passing_error_is_not_called_damage(pair, tmp_path):
    pair[0].save(tmp_path / "m")

    def fail(name, path, *rest):
        if name == "open" and "/c/" in str(path):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    with intercepted(tmp_path, fail), pytest.raises(StoreError, match="Cannot read.*try again"):
        distgp.load(tmp_path / "m")
