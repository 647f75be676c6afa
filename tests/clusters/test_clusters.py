import asyncio
import contextlib
import os
import signal
import subprocess
import threading

import psutil
import pytest
from conftest import ROOT
from examples import INPUTS, assert_same

import distgp
from distgp.clusters import launch
from distgp.clusters.config import read_config
from distgp.errors import OptionError

CONFIGS = ROOT / "cluster_configs"


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "cluster.toml").write_text(text)
        return read_config(str(tmp_path / "cluster.toml"))

    return write


def test_every_shipped_file_is_valid():
    kinds = {path.stem: read_config(str(path)).kind for path in CONFIGS.glob("*.toml")}
    assert kinds == {kind: kind for kind in ("local", "ssh", "slurm", "pbs", "kubernetes")}


def test_a_local_cluster_listens_on_loopback_and_stops():
    with launch.connect(read_config(str(CONFIGS / "local.toml"))) as client:
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        sockets = [c for p in (psutil.Process(), *workers) for c in p.net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
    assert not psutil.wait_procs(workers, timeout=20)[1]


def test_a_scheduler_by_its_address(cluster):
    with launch.connect(read_config(cluster.scheduler_address)) as client:
        assert client.submit(abs, -3).result() == 3


def test_tls_settings_pass_through(written, tmp_path):
    trustme = pytest.importorskip("trustme")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "me.pem"
    )
    tls = f"[tls]\nca_file = '{tmp_path}/ca.pem'\nclient_cert = '{tmp_path}/me.pem'"
    with launch.connect(written(f"kind = 'local'\nworkers = 1\n{tls}")) as client:
        assert all(address.startswith("tls://") for address in client.run(os.getpid))
        running = written(f"kind = 'running'\naddress = '{client.scheduler.address}'\n{tls}")
        with launch.connect(running) as second:
            assert second.submit(abs, -3).result() == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("preload = 'evil'", "'preload' is not known"),
        ("job_script_prologue = ['touch x']", "is not known"),
        ("python = '/bin/evil'", "is not known"),
        ("queu = 'a'", "Did you mean 'queue'"),
        ('queue = "a\\ntouch x"', "'queue' cannot be"),
        ("local_directory = '$(touch x)'", "'local_directory' cannot be"),
        ("interface = '--preload=evil'", "'interface' cannot be"),
        ("threads = 0", "'threads' cannot be 0"),
        ("[tls]\nca_file = 'absent'", "'tls.ca_file'.*no such file"),
        ("oops", "not valid TOML"),
    ],
)
def test_a_file_cannot_name_code_and_errors_name_the_key(written, line, message):
    with pytest.raises(OptionError, match=message):
        written(f"kind = 'slurm'\njobs = 1\nmemory = '1GB'\n{line}")


def test_the_pbs_file_makes_a_job_script(written, tmp_path, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    monkeypatch.chdir(tmp_path)
    config = written((CONFIGS / "pbs.toml").read_text() + "host = '127.0.0.1'\nqueue = 'workq'")
    with launch.batch_cluster(config) as cluster:
        script = cluster.job_script()
    for part in (
        "#PBS -q workq",
        "ncpus=8",
        "--nworkers 4",
        "--nthreads 2",
        "--memory-limit 3.73GiB",
    ):
        assert part in script


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_kubernetes_file_makes_a_resource_that_the_operator_takes():
    pytest.importorskip("dask_kubernetes")
    worker = launch.kubernetes_spec(read_config(str(CONFIGS / "kubernetes.toml")))["spec"]["worker"]
    (container,) = worker["spec"]["containers"]
    assert worker["replicas"] == 8
    assert container["args"][:4] == ["dask", "worker", "--nthreads", "2"]
    assert container["resources"]["limits"]["memory"] == "4000000000"


@pytest.fixture
def ssh_server(tmp_path):
    """The lines of a cluster file for a server on loopback, which runs commands as this user."""
    asyncssh = pytest.importorskip("asyncssh")
    host, user = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    loop, started = asyncio.new_event_loop(), []

    async def execute(session):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = subprocess.Popen(session.command, shell=True, start_new_session=True, **pipes)
        started.append(process)
        await session.redirect(stdout=process.stdout, stderr=process.stderr, send_eof=False)
        status = await asyncio.to_thread(process.wait)
        await asyncio.sleep(0.05)
        session.exit(status)

    async def listen():
        allowed = asyncssh.import_authorized_keys(user.export_public_key().decode())
        keys = {"server_host_keys": [host], "authorized_client_keys": allowed}
        return await asyncssh.listen("127.0.0.1", 0, process_factory=execute, encoding=None, **keys)

    threading.Thread(target=loop.run_forever, daemon=True).start()
    server = asyncio.run_coroutine_threadsafe(listen(), loop).result()
    user.write_private_key(tmp_path / "key")
    (tmp_path / "hosts").write_text(
        f"[127.0.0.1]:{server.get_port()} {host.export_public_key().decode()}"
    )
    yield f"port = {server.get_port()}\nkey = '{tmp_path}/key'\nknown_hosts = '{tmp_path}/hosts'"
    loop.call_soon_threadsafe(server.close)
    for process in started:
        if process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_the_ssh_file_runs_the_main_job(ssh_server, written, runs, points, emu):
    text = (
        (CONFIGS / "ssh.toml").read_text().replace("workers_per_host = 4", "workers_per_host = 1")
    )
    for node in "node1.example.org", "node2.example.org":
        text = text.replace(node, "127.0.0.1")
    with launch.connect(written(text + ssh_server)):
        predicted = distgp.fit(runs, inputs=INPUTS).predict(points.chunk(run=50)).compute()
    assert_same(predicted, emu.predict(points))


def test_variables_take_their_values_where_a_shell_would_give_them(tmp_path, monkeypatch):
    path = tmp_path / "c.toml"
    path.write_text(
        'kind = "slurm"\njobs = 1\nmemory = "1GB"\n'
        'log_directory = "$SCRATCH/logs"\nlocal_directory = "$TMPDIR"'
    )
    monkeypatch.setenv("SCRATCH", "/scratch")
    config = read_config(str(path))
    assert (config.log_directory, config.local_directory) == ("/scratch/logs", "$TMPDIR")
    monkeypatch.setenv("SCRATCH", "/scratch; ls")
    with pytest.raises(OptionError, match="log_directory"):
        read_config(str(path))
    monkeypatch.delenv("SCRATCH")
    with pytest.raises(OptionError, match="not set"):
        read_config(str(path))
