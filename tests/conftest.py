import os
import shutil
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, Phase, settings

import distgp

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    phases=[Phase.explicit, Phase.generate],  # Shrinking would refit hundreds of emulators.
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("DISTGP_SHARED", ROOT.parent / "shared"))
    if not (folder / "reference").is_dir():
        pytest.skip("the reference data are absent: set DISTGP_SHARED to their folder")
    return folder


@pytest.fixture(scope="session", params=["dense", "R"])
def reference_folder(request):
    """The values from tests/reference/make.py, and then those from the papers' R packages."""
    parent = ROOT / "tests" if request.param == "dense" else request.getfixturevalue("shared")
    return parent / "reference"


@pytest.fixture(scope="session")
def cluster():
    from distributed import LocalCluster

    # Dask gives up on a killed worker that takes over 15 s to come back, as on a busy machine.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10m"}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    with cluster.get_client() as client:
        client.wait_for_workers(2, timeout=180)
        yield client


@pytest.fixture(scope="module")
def chromium():
    # Not for the session: Playwright keeps an event loop running, which Dask's clusters would meet.
    if not (program := shutil.which("chromium")):
        assert not os.environ.get("DISTGP_REQUIRE_TOOLS"), "Chromium is required here"
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    # No name resolves, so the browser can reach nothing but files and this machine.
    flags = [
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--disable-background-networking",
    ]
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=program, args=flags) as browser,
    ):
        yield browser


@pytest.fixture
def small_blocks():
    """Make a few hundred runs take the paths that millions take."""
    sizes = {"block-size": 64, "part-size": 150, "wave-size": 70, "cache-size": 20_000}
    with dask.config.set({f"distgp.{key}": value for key, value in sizes.items()}):
        yield


@pytest.fixture
def no_compute():
    def refuse(*arguments, **options):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture(scope="session")
def runs():
    from examples import wave

    return wave.runs(400)


@pytest.fixture(scope="session")
def points():
    from examples import wave

    return wave.runs(200, seed=1, design="uniform")


@pytest.fixture(scope="session")
def emu(runs):
    return distgp.fit(runs, inputs=["a", "b", "c"])
