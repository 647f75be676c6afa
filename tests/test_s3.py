"""Against an S3 server on loopback."""

import gc
import json

import fsspec
import pytest
from examples import INPUTS, PAPER, assert_same, python, wave

import distgp
from distgp.errors import OptionError, StoreError
from distgp.io.location import Location
from distgp.io.writers import write_result

SECRET = "dummy-secret-4711"


@pytest.fixture(scope="module")
def s3():
    moto = pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"endpoint_url": endpoint, "key": "dummy", "secret": SECRET}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setenv("FSSPEC_S3", json.dumps(options))
        patch.setitem(fsspec.config.conf, "s3", options)
        fs = fsspec.filesystem("s3")
        fs.mkdir("bucket")
        yield fs
    server.stop()


def test_fit_save_load_and_predict(s3, runs, points, emu, small_blocks, caplog):
    caplog.set_level("DEBUG", "distgp")
    runs.chunk(run=100).to_zarr("s3://bucket/runs.zarr", consolidated=False)
    built = distgp.fit("s3://bucket/runs.zarr", inputs=INPUTS, store="s3://bucket/built.zarr")
    for _ in range(2):
        built.save("s3://bucket/copy.zarr", overwrite=True)
    assert_same(distgp.load("s3://bucket/copy.zarr").predict(points), emu.predict(points))
    assert len(s3.ls("bucket/copy.zarr", refresh=True)) == 2
    assert not any(
        SECRET.encode() in content
        for content in s3.cat("bucket", recursive=True, on_error="omit").values()
    )
    assert SECRET not in caplog.text + repr(built)
    with pytest.raises(StoreError, match="does not exist"):
        distgp.load("s3://bucket/absent.zarr")


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
@pytest.mark.slow
def test_the_commands_on_a_cluster(s3, emu, points, suffix):
    model, source, out = (f"s3://bucket/{name}.{suffix}" for name in ("model", "points", "out"))
    emu.save(model)
    s3.pipe_file(f"{source}.csv", points.to_dataframe().to_csv(index=False).encode())
    python("-m", "distgp", "predict", model, f"{source}.csv", "-o", out, "--cluster", "local")
    s3.invalidate_cache()
    assert_same(distgp.open_ensemble(out), emu.predict(points))


@pytest.mark.slow
def test_a_job_publishes_appends_and_locks(s3, runs, points, small_blocks, tmp_path, capsys):
    from distgp.cli.main import run
    from distgp.io.location import Location
    from distgp.jobs.lock import Lock

    def job(count):
        s3.pipe_file("bucket/runs.csv", runs.to_dataframe()[:count].to_csv(index=False).encode())
        run(["run", str(tmp_path / "job.toml"), "--json"])
        return json.loads(capsys.readouterr().out)

    points.to_netcdf(tmp_path / "points.nc")
    (tmp_path / "job.toml").write_text(
        "sources = ['s3://bucket/runs.csv']\ninputs = ['a', 'b', 'c']\nsettle = 0\nkeep = 1\n"
        "destination = 's3://bucket/job'\npredictions = [{ points = 'points.nc', file = 'p.zarr' }]"
    )
    assert job(380)["action"] == "fit"
    with Lock(Location.of("s3://bucket/job/lock")).held():
        assert job(400)["status"] == "busy"
    summary = job(400)
    assert summary["action"] == "append"
    # An emulator that awaits collection in this process still holds its version, until a later job.
    gc.collect()
    run(["run", str(tmp_path / "job.toml")])
    assert s3.ls("bucket/job/versions", refresh=True) == [
        f"bucket/job/versions/{summary['version']}"
    ]
    found = distgp.open_ensemble(
        f"s3://bucket/job/versions/{summary['version']}/predictions/p.zarr"
    )
    assert_same(found, distgp.load("s3://bucket/job").predict(points))
    assert Location.of("s3://bucket/once").create(b"1")
    assert not Location.of("s3://bucket/once").create(b"2")


def test_a_url_that_reads_as_a_pattern_is_never_written(s3, emu, points):
    s3.pipe_file("bucket/g/out1.zarr/keep", b"mine")
    where = "s3://bucket/g/out[1].zarr"
    for write in emu.save, lambda url: write_result(points, Location.of(url), overwrite=True):
        with pytest.raises(OptionError, match="may hold no"):
            write(where)
    assert s3.find("bucket/g") == ["bucket/g/out1.zarr/keep"]


def test_a_variable_added_by_another_writer_is_seen(s3, runs, tmp_path):
    runs.to_zarr(tmp_path, consolidated=False)
    files = {str(p.relative_to(tmp_path)): p for p in tmp_path.rglob("*") if p.is_file()}
    for wanted, count in (False, 3), (True, 4):
        for name in (name for name in files if name.startswith("y/") == wanted):
            s3.pipe_file(f"bucket/growing.zarr/{name}", files[name].read_bytes())
        assert len(distgp.open_ensemble("s3://bucket/growing.zarr").data_vars) == count


def test_an_error_of_the_cloud_client_is_explained(s3, monkeypatch):
    from botocore.exceptions import NoCredentialsError

    def refuse(*arguments):
        raise NoCredentialsError

    monkeypatch.setattr(s3, "exists", refuse)
    with pytest.raises(StoreError, match="Check the address and the credentials"):
        distgp.load(Location(s3, "bucket/model.zarr", "s3://bucket/model.zarr"))


@pytest.mark.parametrize("command", ["info", "predict", "write", "fit", "run"])
def test_an_outage_in_mid_command_is_one_message(s3, tmp_path, monkeypatch, capsys, command):
    from botocore.exceptions import EndpointConnectionError

    from distgp.cli.main import run

    monkeypatch.chdir(tmp_path)
    runs = wave.runs(20)
    runs.to_netcdf("runs.nc")
    if not s3.exists("bucket/outage/model.zarr/zarr.json"):
        distgp.fit(runs, inputs=INPUTS, method=PAPER).save("s3://bucket/outage/model.zarr")
        runs.to_zarr("s3://bucket/outage/runs.zarr", consolidated=False)
    distgp.fit(runs, inputs=INPUTS, method=PAPER).save("model.zarr")
    url = "s3://bucket/outage"
    job = f"sources = ['runs.nc']\ninputs = ['a']\nsettle = 0\ndestination = '{url}/job'"
    (tmp_path / "job.toml").write_text(job)
    words = {
        "info": f"info {url}/model.zarr --diagnose",
        "predict": f"predict model.zarr {url}/runs.zarr -o o.csv",
        "write": f"predict model.zarr runs.nc -o {url}/o.zarr",
        "fit": f"fit runs.nc --inputs a,b,c --set kernel=matern52 --set geometry=scaled -o {url}/m",
        "run": "run job.toml",
    }
    call = type(s3)._call_s3

    async def failing(self, method, *arguments, **options):
        if method == "put_object" or "/c/" in options.get("Key", ""):
            raise EndpointConnectionError(endpoint_url=self.endpoint_url)
        return await call(self, method, *arguments, **options)

    monkeypatch.setattr(type(s3), "_call_s3", failing)
    assert run(words[command].split()) == 1
    assert "Could not connect" in capsys.readouterr().err.splitlines()[-1]


def test_a_zarr_result_is_replaced(s3):
    for count in 5, 3, 4:
        data = wave.runs(count)
        write_result(data, Location.of("s3://bucket/again.zarr"), overwrite=True)
        assert_same(distgp.open_ensemble("s3://bucket/again.zarr"), data, 0)
    assert len(s3.find("bucket/again.zarr/y")) == 2
