"""The command that compiles the kernels ahead of time."""

from typing import Annotated

import typer

from distgp.cli.console import say
from distgp.errors import OptionError, WriteError, check_count


def compile_kernels(
    shared: Annotated[
        bool, typer.Option("--shared", help="Into the installation, for all its users.")
    ] = False,
    processes: Annotated[int | None, typer.Option(help="Default: one a core, up to 8.")] = None,
) -> None:
    """Compile every kernel for this CPU, so that no later run waits for that."""
    from dask.system import CPU_COUNT

    from distgp.kernels.ahead import compile_all
    from distgp.kernels.cache import KernelCache, is_writable
    from distgp.kernels.signatures import read_table

    count = min(CPU_COUNT, 8) if processes is None else check_count("--processes", processes)
    if shared:
        KernelCache.folders = KernelCache.folders[1:]
    folder = KernelCache.folders[0]
    if not is_writable(folder):
        variable = "DISTGP_SHARED_KERNELS" if shared else "NUMBA_CACHE_DIR"
        raise OptionError(f"Cannot write to {folder}. Get the right to, or set {variable}.")
    names = list(read_table())
    compile_all(names, count)
    if KernelCache.warned:
        raise WriteError(f"Some kernels could not be written to {folder}.")
    say(f"{len(names)} kernels are ready. New ones are in {folder}")
