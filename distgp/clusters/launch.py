"""Turn a cluster file into a client, with Dask's own deployment packages."""

import logging
import math
import os
import re
import shlex
import shutil
import signal
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from distgp.blocks.tasks import stage
from distgp.clusters.config import PBS, SSH, Config, Kubernetes, Local, Running, Slurm
from distgp.clusters.watch import BatchJobs, wait_for_worker, watching
from distgp.errors import OptionError, missing_extra, redact

# Dask serves health checks even with no dashboard, and would do so on every interface.
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
# Dask has glibc return every freed array at once, and page faults then take a quarter of the time.
_MALLOC = {
    "MALLOC_MMAP_THRESHOLD_": 32_000_000,
    "MALLOC_TRIM_THRESHOLD_": 64_000_000,
    "MALLOC_ARENA_MAX": 1,
}
# These only feed the dashboard, and take a tenth of the processor's time.
_NO_PROFILES = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}
_JOB_NAME = "distgp"
_LIST_JOBS = {
    "slurm": ["squeue", "--all", "--noheader", "--format=%i", f"--name={_JOB_NAME}"],
    "pbs": ["qselect", "-N", _JOB_NAME],
}


def _import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        return import_module(module)
    except ImportError:
        raise missing_extra(module.split(".")[0].replace("_", "-"), extra, purpose) from None
    finally:
        # Importing dask-jobqueue makes an interrupt exit with status 0, as if the job were done.
        if signal.getsignal(signal.SIGINT) is not interrupt:
            signal.signal(signal.SIGINT, interrupt)


def _drop_none(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _is_loopback(host: str | None) -> bool:
    """Whether a host is a loopback address.

    Workers of a scheduler on loopback are on its machine, and need listen nowhere else.
    """
    return bool(re.fullmatch(r"localhost|127(\.\d+){3}", host or ""))


def _security(config: Config) -> distributed.Security | None:
    tls = getattr(config, "tls", None)
    return tls and distributed.Security(**tls.options())


def _local_cluster(config: Local) -> distributed.LocalCluster:
    key = "distributed.nanny.pre-spawn-environ"
    with dask.config.set({key: dask.config.get(key) | _MALLOC} | _NO_PROFILES):
        return distributed.LocalCluster(
            n_workers=config.workers or max(CPU_COUNT // config.threads, 1),
            threads_per_worker=config.threads,
            memory_limit=config.memory or "auto",
            host="127.0.0.1",
            security=_security(config),
            protocol="tls://" if config.tls else "tcp://",
            dashboard_address=None,
            scheduler_kwargs=_NO_DASHBOARD,
            silence_logs=logging.ERROR,
        )


def _ssh_cluster(config: SSH) -> distributed.SpecCluster:
    _import_extra("asyncssh", "hpc", "An SSH cluster")
    secure = {"security": config.tls.options(), "protocol": "tls"} if config.tls else {}
    workers: dict[str, Any] = {"n_workers": config.workers_per_host, "nthreads": config.threads}
    workers |= {"host": config.scheduler} if _is_loopback(config.scheduler) else {}
    return distributed.SSHCluster(
        [config.scheduler, *config.hosts],
        connect_options=_drop_none(
            username=config.username,
            port=config.port,
            client_keys=config.key and [config.key],
            known_hosts=config.known_hosts,
        ),
        scheduler_options={"host": config.scheduler, "port": 0} | _NO_DASHBOARD | secure,
        worker_options=workers | _drop_none(memory_limit=config.memory) | _NO_DASHBOARD | secure,
        **_drop_none(security=_security(config)),
    )


def _scheduler_options(config: Slurm | PBS) -> dict[str, Any]:
    if config.host or not config.interface:
        return _drop_none(host=config.host) | _NO_DASHBOARD
    interface = os.path.expandvars(config.interface)
    if "$" in interface:
        raise OptionError(
            f"The scheduler runs here, where 'interface' = {config.interface!r} names a variable "
            "that is not set. Set it, or give the scheduler's address as 'host'."
        )
    return {"interface": interface} | _NO_DASHBOARD


def _worker_options(config: Slurm | PBS) -> dict[str, Any]:
    """The options that the job script needs, after any that the user's Dask configuration adds."""
    # A job may not inherit the environment. Its own value of a variable comes first.
    names = [name for name in re.findall(r"\$(\w+)", config.interface or "") if name in os.environ]
    defaults = [f'[ -n "${n}" ] || {n}={shlex.quote(os.environ[n])}' for n in names]
    flags = ["--no-dashboard", "--dashboard-address", str(_NO_DASHBOARD["dashboard_address"])]
    if not config.interface and _is_loopback(config.host):
        flags += ["--host", str(config.host)]
    return {
        key: [*(dask.config.get(f"jobqueue.{config.kind}.{key}", None) or ()), *added]
        for key, added in (("job_script_prologue", defaults), ("worker_extra_args", flags))
    }


def batch_cluster(config: Slurm | PBS) -> Any:
    """A scheduler in this process, with no job submitted yet."""
    jobqueue = _import_extra("dask_jobqueue", "hpc", "A batch cluster")
    options = _drop_none(
        cores=config.workers_per_job * config.threads,
        processes=config.workers_per_job,
        memory=f"{config.workers_per_job * parse_bytes(config.memory)}B",
        walltime=config.walltime,
        queue=config.queue,
        account=config.account,
        interface=config.interface,
        local_directory=config.local_directory,
        log_directory=config.log_directory,
        security=_security(config),
        job_name=_JOB_NAME,
        scheduler_options=_scheduler_options(config),
        **_worker_options(config),
    )
    if isinstance(config, PBS):
        return jobqueue.PBSCluster(**options | _drop_none(resource_spec=config.resources))
    flags = _drop_none(qos=config.qos, constraint=config.constraint, reservation=config.reservation)
    directives = [f"--{name}={value}" for name, value in flags.items()]
    return jobqueue.SLURMCluster(**options, job_extra_directives=directives)


def kubernetes_spec(config: Kubernetes) -> dict[str, Any]:
    """The DaskCluster resource for Dask's operator."""
    operator = _import_extra("dask_kubernetes.operator", "kubernetes", "A Kubernetes cluster")
    memory = str(parse_bytes(config.memory))
    amounts = {"cpu": str(config.threads), "memory": memory}
    return operator.make_cluster_spec(
        name=f"distgp-{uuid.uuid4().hex[:8]}",
        image=config.image,
        n_workers=config.workers,
        resources={"requests": amounts, "limits": amounts},
        worker_command=f"dask worker --nthreads {config.threads} --memory-limit {memory}",
        idle_timeout=1800,  # Removes the cluster if this process is killed outright.
    )


def _start(config: Config, stack: ExitStack) -> Any:
    if isinstance(config, Running):
        return config.address
    if isinstance(config, Local):
        return stack.enter_context(_local_cluster(config))
    if isinstance(config, SSH):
        return stack.enter_context(_ssh_cluster(config))
    if isinstance(config, Kubernetes):
        spec = kubernetes_spec(config)
        cluster = import_module("dask_kubernetes.operator").KubeCluster(
            custom_cluster_spec=spec,
            namespace=config.namespace,
            shutdown_on_close=True,
            quiet=True,
            resource_timeout=math.ceil(min(config.wait, 1e9)),
        )
        return stack.enter_context(cluster)
    assert isinstance(config, Slurm | PBS)
    command = "sbatch" if isinstance(config, Slurm) else "qsub"
    if not shutil.which(command):
        raise OptionError(f"{command} is not on the PATH. Run this on a login node of the cluster.")
    cluster = stack.enter_context(batch_cluster(config))
    cluster.scale(jobs=config.jobs)
    cluster.sync(_await_submission, cluster)
    return cluster


async def _await_submission(cluster: distributed.SpecCluster) -> None:
    """Raise here if the batch system refuses a job. Dask would only log it."""
    try:
        await cluster
        for job in list(cluster.workers.values()):
            await job
    except Exception:
        for job in cluster.workers.values():
            job.status = distributed.Status.failed  # Otherwise closing the cluster fails too.
        raise


def _batch_jobs(config: Config, cluster: Any) -> BatchJobs | None:
    if not isinstance(config, Slurm | PBS):
        return None
    return BatchJobs({job.job_id for job in cluster.workers.values()}, _LIST_JOBS[config.kind])


@contextmanager
def connect(config: Config) -> Iterator[distributed.Client]:
    """A client with at least one worker. What was started is stopped, however the block ends."""
    with ExitStack() as stack:
        with stage("Starting the cluster"):
            try:
                options = _drop_none(security=_security(config))
                cluster = _start(config, stack)
                jobs = _batch_jobs(config, cluster)
                client = stack.enter_context(distributed.Client(cluster, **options))
            except OptionError:
                raise
            except Exception as error:  # Each deployment package has errors of its own.
                reason = " ".join(redact(error).split()[-60:])
                raise OptionError(f"Could not start or reach the cluster: {reason}") from None
            wait_for_worker(client, config.wait, jobs)
        with watching(client, config.wait, jobs):
            yield client
        # A heartbeat that meets the closing would log a traceback.
        if isinstance(config, Local) and client.status == "running":
            client.run(logging.disable, on_error="ignore")
