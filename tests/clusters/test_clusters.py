import asyncio
import contextlib
import os
import signal
import subprocess
import threading
import time

import dask
import distributed
import psutil
import pytest
from conftest import ROOT
from examples import INPUTS, assert_same

import distgp
from distgp.blocks.tasks import run
from distgp.clusters import launch, watch
from distgp.clusters.config import read_config
from distgp.errors import ClusterError, OptionError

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
    with launch.connect(written(text + ssh_server)) as client:
        for pid in client.run(os.getpid).values():
            sockets = psutil.Process(pid).net_connections()
            assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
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


def job_script(written, lines, kind="slurm"):
    pytest.importorskip("dask_jobqueue")
    config = written(f"kind = '{kind}'\njobs = 1\nmemory = '1GB'\n{lines}")
    with launch.batch_cluster(config) as cluster:
        return cluster.scheduler_address, cluster.job_script()


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_batch_workers_serve_http_on_loopback_only(written, kind):
    with dask.config.set({f"jobqueue.{kind}.worker-extra-args": ["--lifetime", "55m"]}):
        _, script = job_script(written, "host = '127.0.0.1'", kind)
    assert "--lifetime 55m --no-dashboard --dashboard-address 127.0.0.1:0" in script


def test_a_certificate_that_holds_its_key_serves_batch_workers(written, tmp_path):
    authority = pytest.importorskip("trustme").CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    both = tmp_path / "both.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(both)
    tls = f"[tls]\nca_file = '{tmp_path}/ca.pem'\nclient_cert = '{both}'"
    _, script = job_script(written, f"host = '127.0.0.1'\n{tls}")
    assert f"--tls-key {both}" in script
    assert "None" not in script


def test_each_side_gives_the_interface_its_value(written, monkeypatch):
    loopback = next(n for n, a in psutil.net_if_addrs().items() if a[0].address == "127.0.0.1")
    monkeypatch.setenv("NIC", loopback)
    address, script = job_script(written, "interface = '$NIC'")
    assert address.startswith("tcp://127.0.0.1:")
    echo = script.replace(script.strip().splitlines()[-1].split()[0], "echo")
    for environment, expected in ({"NIC": "ib7"}, "ib7"), ({}, loopback):
        done = subprocess.run(["/bin/sh", "-c", echo], env=environment, capture_output=True)
        assert done.stdout.decode().split()[-2:] == ["--interface", expected]
    monkeypatch.delenv("NIC")
    with pytest.raises(OptionError, match="not set.*'host'"):
        job_script(written, "interface = '$NIC'")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_kubernetes_waits_as_long_as_the_file_says(written, monkeypatch):
    def refuse(resource_timeout, **options):
        raise TimeoutError(f"nothing after {resource_timeout} s")

    monkeypatch.setattr(pytest.importorskip("dask_kubernetes.operator"), "KubeCluster", refuse)
    config = written("kind = 'kubernetes'\nimage = 'x'\nworkers = 1\nmemory = '1GB'\nwait = 1234")
    with pytest.raises(OptionError, match="after 1234 s"), launch.connect(config):
        pass


@pytest.mark.parametrize("busy", [True, False])
def test_work_ends_when_no_worker_is_left(written, monkeypatch, busy):
    monkeypatch.setattr(watch, "_POLL_SECONDS", 0.05)
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    quiet = {"dashboard_address": "127.0.0.1:0"}

    def work(cluster):
        with launch.connect(written(f"kind='running'\naddress='{address}'\nwait=0.3")) as client:
            assert run(abs, [-1, -2]) == [1, 2]
            cluster.scale(0)
            while client.status == "running" and (not busy or cluster.scheduler.workers):
                time.sleep(0.02)
            time.sleep(0 if busy else 0.3)
            run(abs, [-3, -4])

    with distributed.LocalCluster(
        n_workers=1, processes=False, scheduler_kwargs=quiet, **options
    ) as cluster:
        address = cluster.scheduler_address
        with pytest.raises(ClusterError, match="lost its workers.*0.3 s"):
            work(cluster)
    assert run(abs, [-5, -6]) == [5, 6]
