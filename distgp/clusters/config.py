"""What a cluster file may say.

Dask's deployment packages also take modules to preload and shell lines to run. No key here leads to
them, and text that ends up in a batch script or an SSH command holds no character that a shell acts
on.
"""

import os
import re
from typing import Annotated, Any, Literal

from dask.utils import parse_bytes
from pydantic import AfterValidator, Field

from distgp.errors import OptionError, listing, suggestion
from distgp.toml import Section, checked, read_toml


def _shell_safe(text: str) -> str:
    if not re.fullmatch(r"(?!-)(?:[\w@%+=:,./-]|\$[A-Z_])+", text, re.ASCII):
        raise ValueError("it may hold only letters, digits, $VARIABLE and _@%+=:,./-")
    return text


def _expanded(text: str) -> str:
    """Expand the environment variables in a batch directive, since no shell reads it."""
    text = os.path.expandvars(text)
    if "$" in text:
        raise ValueError("it names a variable that is not set")
    return _shell_safe(text)


def _memory_size(text: str) -> str:
    if not re.fullmatch(r"[\d.]+ ?[kKMGT]i?B", text) or parse_bytes(text) < 2e8:
        raise ValueError("it should be a size of 200MB or more, such as '4GB'")
    return text


def _existing_file(text: str) -> str:
    path = os.path.abspath(os.path.expanduser(text))
    if not os.path.isfile(path):
        raise ValueError("there is no such file")
    return _shell_safe(path)


Word = Annotated[str, AfterValidator(_shell_safe), AfterValidator(_expanded)]
WorkerWord = Annotated[str, AfterValidator(_shell_safe)]
"""A shell-safe word whose variables take their values in the batch job."""
Size = Annotated[str, AfterValidator(_memory_size)]
File = Annotated[str, AfterValidator(_existing_file)]
Count = Annotated[int, Field(ge=1)]


class TLS(Section):
    """Certificates, named as in `distributed.Security`."""

    ca_file: File
    client_cert: File
    client_key: File | None = None
    scheduler_cert: File | None = None
    scheduler_key: File | None = None
    worker_cert: File | None = None
    worker_key: File | None = None
    ciphers: Word | None = None

    def options(self) -> dict[str, Any]:
        """The arguments of `distributed.Security`. A role with no certificate uses the client's."""
        files = self.model_dump(exclude_none=True)
        for role in "scheduler", "worker":
            if f"{role}_cert" not in files:
                files |= {f"{role}_cert": self.client_cert, f"{role}_key": self.client_key}
        for role in "client", "scheduler", "worker":  # With no key file, the certificate holds it.
            files[f"{role}_key"] = files.get(f"{role}_key") or files[f"{role}_cert"]
        options = {f"tls_{key}": value for key, value in files.items() if value}
        return options | {"require_encryption": True}


class Config(Section):
    wait: Annotated[float, Field(gt=0)] = 600
    """The seconds to wait for a worker: at the start, and whenever none is left."""


class Running(Config):
    kind: Literal["running"]
    address: str
    tls: TLS | None = None


class Local(Config):
    kind: Literal["local"]
    workers: Count | None = None
    threads: Count = 1
    memory: Size | None = None
    tls: TLS | None = None


class SSH(Config):
    kind: Literal["ssh"]
    scheduler: Word
    hosts: Annotated[list[Word], Field(min_length=1)]
    workers_per_host: Count = 1
    threads: Count = 1
    memory: Size | None = None
    username: Word | None = None
    port: Count | None = None
    key: File | None = None
    known_hosts: File | None = None
    tls: TLS | None = None


class Batch(Config):
    jobs: Count
    workers_per_job: Count = 1
    threads: Count = 1
    memory: Size
    walltime: Word = "01:00:00"
    queue: Word | None = None
    account: Word | None = None
    interface: WorkerWord | None = None
    host: Word | None = None
    local_directory: WorkerWord | None = None
    log_directory: Word | None = None
    tls: TLS | None = None


class Slurm(Batch):
    kind: Literal["slurm"]
    qos: Word | None = None
    constraint: Word | None = None
    reservation: Word | None = None


class PBS(Batch):
    kind: Literal["pbs"]
    resources: Word | None = None


class Kubernetes(Config):
    kind: Literal["kubernetes"]
    image: Word
    namespace: Word | None = None
    workers: Count
    threads: Count = 1
    memory: Size


KINDS: dict[str, type[Config]] = {
    "local": Local,
    "running": Running,
    "ssh": SSH,
    "slurm": Slurm,
    "pbs": PBS,
    "kubernetes": Kubernetes,
}


def read_config(target: str) -> Config:
    """Read the settings that ``--cluster`` names: ``local``, a scheduler's address, or a file."""
    if target == "local":
        return Local(kind="local")
    if not os.path.exists(target):
        if re.fullmatch(r"(\w+://)?[\w.:\[\]-]+:\d+", target):
            return Running(kind="running", address=target)
        raise OptionError(
            f"The cluster {target!r} is not 'local', an address such as tcp://host:8786, or a file."
        )
    values = read_toml(target)
    kind = str(values.get("kind"))
    if kind not in KINDS:
        raise OptionError(
            f"In {target}, 'kind' must be one of {listing(KINDS)}.{suggestion(kind, KINDS)}"
        )
    return checked(KINDS[kind], values, target)
