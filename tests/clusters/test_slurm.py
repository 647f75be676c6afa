"""On a real one-node SLURM, which the tests start on loopback."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest
from conftest import ROOT
from examples import python

CONFIGURATION = """
ClusterName=test
SlurmctldHost={node}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
SlurmUser=root
KillWait=3
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/node.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.split()


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline, "SLURM did not get there in time"
        time.sleep(0.3)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    if not all(map(shutil.which, ["slurmctld", "slurmd", "sbatch"])) or os.geteuid() != 0:
        assert not os.environ.get("DISTGP_REQUIRE_TOOLS"), "SLURM is required here"
        pytest.skip("needs root, and Debian's slurmctld, slurmd and slurm-client")
    folder = tmp_path_factory.mktemp("slurm")
    values = {"node": "localhost", "ports": [free_port(), free_port()], "folder": folder}
    (folder / "slurm.conf").write_text(CONFIGURATION.format(**values))
    shipped = (ROOT / "cluster_configs/slurm.toml").read_text()
    (folder / "slurm.toml").write_text(
        shipped.replace("wait = 3600", "wait = 120") + "host = '127.0.0.1'\n"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        commands = ["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"]
        daemons = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]
        try:
            wait_until(lambda: output("sinfo", "-h", "-o", "%T") == ["idle"])
            yield folder / "slurm.toml"
        finally:
            output("scancel", "--partition=all")
            with contextlib.suppress(AssertionError):  # slurmd stays while a job is ending.
                wait_until(lambda: not output("squeue", "-h"))
            for daemon in daemons:
                daemon.terminate()
                daemon.wait(30)


@pytest.mark.slow
def test_the_main_job(slurm, tmp_path):
    done = python("-m", "distgp", "demo", "--runs", 20_000, "--cluster", slurm, cwd=tmp_path)
    assert "coverage" in done.stdout
    assert any("Registered to" in log.read_text() for log in tmp_path.glob("dask-logs/*.err"))
    wait_until(lambda: not output("squeue", "-h"))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_cancels_the_jobs(slurm, tmp_path, stop):
    # Two of these jobs stay in the queue, where nothing but a cancellation would end them.
    (tmp_path / "many.toml").write_text(slurm.read_text().replace("jobs = 2", "jobs = 4"))
    command = [sys.executable, "-m", "distgp", "demo", "--cluster", "many.toml"]

    def default_signals():  # A shell starts background jobs with interrupts ignored.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, cwd=tmp_path, preexec_fn=default_signals) as process:
        wait_until(lambda: len(output("squeue", "-h", "-o", "%i")) == 4)
        process.send_signal(stop)
        assert process.wait(60) == 128 + stop
    wait_until(lambda: not output("squeue", "-h"))


def test_a_refused_job_is_reported_at_once(slurm, tmp_path):
    (tmp_path / "bad.toml").write_text(slurm.read_text() + "queue = 'absent'\n")
    done = python(
        "-m", "distgp", "demo", "--runs", 99, "--cluster", "bad.toml", cwd=tmp_path, check=False
    )
    assert done.returncode == 2
    assert "partition" in done.stderr.splitlines()[-1]


WAITING = """
import sys, time
from distgp.blocks.tasks import run
from distgp.clusters.config import read_config
from distgp.clusters.launch import connect
with connect(read_config(sys.argv[1])) as client:
    print(*client.run(__import__("os").getpid).values(), flush=True)
    run(time.sleep, [600, 600])
"""


def test_the_work_ends_soon_after_its_last_job(slurm, tmp_path):
    (tmp_path / "one.toml").write_text(slurm.read_text().replace("jobs = 2", "jobs = 1"))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", WAITING, "one.toml"]
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        try:
            sockets = psutil.Process(int(process.stdout.readline())).net_connections()
            assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
            output("scancel", "--partition=all")
            assert "Every batch job has ended" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
