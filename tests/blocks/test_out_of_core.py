"""Many blocks give the answers of one, on threads and on a cluster."""

import os
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import oracles
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import SchedulerPlugin
from examples import INPUTS, PAPER, assert_same, leaf, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

import distgp
from distgp.blocks import index
from distgp.blocks.tasks import as_task, serial_blas
from distgp.errors import OptionError

cases = st.tuples(
    st.sampled_from(oracles.SHAPES),
    st.integers(17, 400),
    st.sampled_from([7, 40, 128]),
    st.sampled_from([60, 170, 1000]),
)


def compare_with_one_block(case, folder):
    shape, chunk, block, part = case
    rng = np.random.default_rng(chunk)
    x = oracles.cloud(rng, 300, 3, shape)
    runs = xr.Dataset({name: ("run", x[:, i]) for i, name in enumerate("abc")})
    runs["y"] = np.sin(4 * runs.a) * runs.b + runs.c**2
    points = xr.Dataset({name: ("point", rng.normal(0.5, 0.4, 60)) for name in "abc"})
    options = {"inputs": list("abc"), "method": distgp.Vecchia(neighbors=25)}
    sizes = {"block-size": block, "part-size": part, "wave-size": 200, "cache-size": 6000}
    with warnings.catch_warnings(action="ignore", category=distgp.DistGPWarning):
        with dask.config.set(scheduler="synchronous"):
            whole = distgp.fit(runs, **options)
            expected = whole.predict(points), whole.cross_validate(), whole.sample(points, draws=3)
        with dask.config.set({f"distgp.{key}": value for key, value in sizes.items()}):
            blocked = distgp.fit(runs.chunk(run=chunk), store=folder / "m.zarr", **options)
            assert_same(blocked.predict(points.chunk(point=chunk // 4)).compute(), expected[0])
            assert_same(blocked.cross_validate().compute(), expected[1])
            assert_same(blocked.sample(points, draws=3), expected[2])
    index = leaf(blocked).index
    assert len(getattr(index, "fine", index).counts) > 2
    assert not list(folder.rglob("scratch*"))


@settings(max_examples=12)
@given(cases)
def test_many_blocks_equal_one_on_threads(tmp_path_factory, case):
    compare_with_one_block(case, tmp_path_factory.mktemp("store"))


@settings(max_examples=5)
@given(cases)
def test_many_blocks_equal_one_on_a_cluster(client, tmp_path_factory, case):
    compare_with_one_block(case, tmp_path_factory.mktemp("store"))


def test_failed_runs_and_scores_out_of_core(runs, points, small_blocks, tmp_path):
    broken = runs.assign(y=runs.y.where(np.arange(400) // 150 != 1)).isel(run=slice(7, None))
    with pytest.warns(distgp.DistGPWarning, match="150 of 393"):
        whole, blocked = (
            distgp.fit(broken, inputs=INPUTS, store=s) for s in (None, tmp_path / "m")
        )
    assert_same(blocked.score(points.chunk(run=33)), whole.score(points))
    assert_same(blocked.score(), whole.score())


def test_load_is_lazy_and_the_cache_is_bounded(runs, points, small_blocks, tmp_path):
    distgp.fit(runs, inputs=INPUTS, method=distgp.Vecchia(neighbors=5), store=tmp_path / "m")
    before = index.cache.bytes_read
    emu = distgp.load(tmp_path / "m")
    assert index.cache.bytes_read == before
    emu.predict(points.isel(run=0))
    assert 0 < index.cache.bytes_read - before < 400 * 5 * 8
    emu.predict(points)
    assert index.cache.bytes_held <= 20_000


def test_an_archive_beyond_memory_names_the_option(runs, no_compute):
    limit = dask.config.set({"distgp.memory-limit": "10kB"})
    with limit, no_compute(), pytest.raises(OptionError, match="10 kB.*store="):
        distgp.fit(runs.chunk(), inputs=INPUTS)


def test_estimating_from_every_run_on_a_cluster(client, tmp_path):
    runs = wave.runs(8000, noise=0.02)
    options = {
        "inputs": INPUTS,
        "method": distgp.Vecchia(
            kernel="matern72", geometry="scaled", trend="constant", fit_size=None
        ),
    }
    with dask.config.set({"distgp.block-size": 2000}):
        emu = distgp.fit(runs.chunk(run=3000), store=tmp_path / "m", **options)
        with dask.config.set(scheduler="threads"):
            local = distgp.fit(runs, **options)
    model = leaf(emu)
    noise = emu._state.models[0].accuracy[0].noise_sd
    # Every run contributes about the entropy of the noise.
    assert model.parameters.log_likelihood / 8000 == pytest.approx(-np.log(noise) - 1.42, abs=0.1)
    assert_same(emu.predict(runs.isel(run=slice(50))), local.predict(runs.isel(run=slice(50))))
    assert not list(tmp_path.rglob("scratch*"))


def test_a_model_is_one_key_however_many_tasks_use_it(emu, points):
    graph = dict(emu.predict(points.chunk(run=10)).y.data.__dask_graph__())
    assert len([key for key in graph if str(key).startswith("shared-")]) == 1


class Killer(SchedulerPlugin):
    """Kills the worker that ran the second task with a given name."""

    name = "killer"

    def __init__(self, prefix, processes):
        self.prefix, self.processes, self.seen = prefix, processes, 0

    def transition(self, key, start, finish, *arguments, worker=None, **details):
        if finish == "memory" and key_split(key).startswith(self.prefix):
            self.seen += 1
            if self.seen == 2:
                os.kill(self.processes[worker], signal.SIGKILL)


@pytest.mark.parametrize("during", ["write_part", "spill", "sort_bucket", "map_piece"])
def test_a_killed_worker_changes_no_result(client, cluster, tmp_path, during):
    runs, points = wave.runs(3000), wave.points(30_000, seed=1)
    with dask.config.set(scheduler="threads"):
        expected = distgp.fit(runs, inputs=INPUTS, method=PAPER).predict(points)
    before = client.run(os.getpid)
    cluster.scheduler.add_plugin(Killer(during, before))
    sizes = {"distgp.block-size": 200, "distgp.part-size": 400, "distgp.cache-size": "100kB"}
    try:
        with dask.config.set(sizes):
            emu = distgp.fit(runs.chunk(run=700), inputs=INPUTS, method=PAPER, store=tmp_path / "m")
            assert_same(emu.predict(points), expected)
    finally:
        cluster.scheduler.remove_plugin("killer")
    client.wait_for_workers(2, timeout=180)
    assert set(client.run(os.getpid).values()) != set(before.values())


def test_any_thread_can_hold_blas_to_one_thread_and_let_it_go():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with serial_blas:
        pass
    before = counts()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(as_task, counts).result() == {1}
        assert counts() == before
