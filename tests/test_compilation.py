import importlib
import platform
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
import record_signatures
from conftest import ROOT
from examples import python

import distgp
from distgp import kernels
from distgp.errors import OptionError
from distgp.kernels import jit, signatures

SMALL_KERNEL = """
import numpy as np
from distgp.kernels.rowwise import product
print(product(np.ones((200, 2)), np.ones((2, 1)))[:1])
"""


COUNT_COMPILATIONS = """
from distgp.kernels.rowwise import _product
print(len(_product.stats.cache_misses))
"""


def test_rival_processes_compile_a_kernel_once(tmp_path):
    def attempt(_):
        return python("-c", SMALL_KERNEL + COUNT_COMPILATIONS, NUMBA_CACHE_DIR=tmp_path)

    with ThreadPoolExecutor() as pool:
        rivals = list(pool.map(attempt, range(2)))
    assert sorted(done.stdout for done in rivals) == ["[[2.]]\n0\n", "[[2.]]\n1\n"]
    assert any("Compiling kernels" in done.stderr for done in rivals)


AHEAD_OF_TIME = """
from distgp.cli.main import run
from distgp.kernels import ahead, signatures

table = {name: signatures.read_table()[name] for name in ("rowwise._product", "warp.fill_warp")}
ahead.read_table = signatures.read_table = lambda: table
assert run(["compile", "--shared", "--processes", "2"]) == 0
"""


def test_shared_kernels_serve_a_user_who_can_write_nothing(tmp_path):
    python("-c", AHEAD_OF_TIME, DISTGP_SHARED_KERNELS=tmp_path / "built")
    (tmp_path / "built").rename(tmp_path / "shared")
    (tmp_path / "file").touch()
    places = {"NUMBA_CACHE_DIR": tmp_path / "file/x", "DISTGP_SHARED_KERNELS": tmp_path / "shared"}
    done = python("-c", SMALL_KERNEL + COUNT_COMPILATIONS, **places)
    assert (done.stdout, done.stderr) == ("[[2.]]\n0\n", "")


def test_every_kernel_has_a_recorded_signature():
    table = signatures.read_table()
    kernels = record_signatures.every_kernel()
    remedy = "Run tests that call the changed kernels, then tests/record_signatures.py."
    assert set(table) == set(kernels), remedy
    for name, kernel in kernels.items():
        assert all(record_signatures.fits(kernel, entry) for entry in table[name]), remedy


LOADED = """
import sys, distgp
from distgp.cli.main import run
{}
print([name for name in ("numba", "dask", "zarr", "numba.np.linalg") if name in sys.modules])
"""


def test_a_process_loads_only_what_it_uses(tmp_path):
    runs = {"a": [0.0, 0.2, 0.5, 0.6, 0.9, 1.0], "y": [0.0, 0.1, 0.3, 0.4, 0.8, 1.0]}
    distgp.fit(runs, inputs="a").save(tmp_path / "m")
    done = python("-c", LOADED.format("run(['info', 'm'])"), cwd=tmp_path)
    assert "6 runs" in done.stdout
    assert done.stdout.endswith("\n[]\n")
    done = python("-c", LOADED.format(f"distgp.fit({runs}, inputs='a')"))
    assert done.stdout == "['numba', 'dask']\n"


FIRST_FIT = """
import dask, subprocess, distgp

subprocess.Popen = None
with dask.config.set({"distgp.compile-processes": 4}):
    print(distgp.fit({"a": [0, 1, 2, 3.5], "y": [0, 1, 4, 12]}, inputs="a").describe()["runs"])
"""


def test_a_first_fit_compiles_with_a_message_and_starts_no_process(tmp_path):
    done = python("-c", FIRST_FIT, NUMBA_CACHE_DIR=tmp_path)
    assert done.stdout == "4\n"
    assert "Compiling kernels" in done.stderr


def test_no_writable_cache_folder(tmp_path):
    (tmp_path / "file").touch()
    done = python("-c", SMALL_KERNEL, NUMBA_CACHE_DIR=tmp_path / "file/cache")
    assert done.stdout == "[[2.]]\n"
    assert "set NUMBA_CACHE_DIR" in done.stderr


def test_the_cache_key_covers_the_files_that_a_kernel_calls_into():
    assert {"cholesky", "covariance", "lanes", "jit"} <= set(jit._sources("conditional", {}))
    for path in (ROOT / "distgp/kernels").glob("*.py"):
        assert "from distgp.kernels import" not in path.read_text(), (
            "the key would miss this import"
        )


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 processors")
@pytest.mark.slow
def test_the_kernels_on_avx2_and_on_a_generic_cpu_with_bounds_checks():
    def check(*paths, **target):
        command = "-m", "pytest", "-qx", "-p", "no:cacheprovider", *paths
        output = python(*command, cwd=ROOT, NUMBA_BOUNDSCHECK=1, **target).stdout
        assert " passed" in output
        assert " skipped" not in output

    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    # Eight lanes, so that the layout for AVX-512 is tested on any machine.
    generic = {"NUMBA_CPU_NAME": "generic", "DISTGP_LANES": 8}
    # Compiling every kernel takes minutes, so only one target does it.
    fewer = "tests/kernels/test_algebra.py", "tests/kernels/test_search.py"
    with ThreadPoolExecutor() as pool:
        checks = pool.submit(check, "tests/kernels", **avx2), pool.submit(check, *fewer, **generic)
    for future in checks:
        future.result()


def test_no_intrinsic_is_for_x86_only():
    assert not [p for p in (ROOT / "distgp/kernels").glob("*.py") if "llvm.x86" in p.read_text()]


def test_the_users_own_numba_code_still_compiles():
    code = "import numba, distgp.kernels.jit\nown = {}\nexec('def f(x): return x + 1', own)\n"
    assert python("-c", code + "print(numba.njit(own['f'])(1))").stdout == "2\n"


DAMAGED_CACHE = """
import builtins, errno, pathlib, sys
from distgp.kernels import jit, rowwise
import numpy as np

def multiply():
    kernel = jit.kernel(rowwise._product.py_func)
    out = np.zeros((1, 1))
    kernel(np.ones((1, 2)), np.ones((1, 2)), out)
    print(out.item(), len(kernel.stats.cache_hits))

def full(path, mode="r", *rest, open=open, **options):
    if ".partial" in str(path) and "w" in mode:
        raise OSError(errno.ENOSPC, "No space left on device")
    return open(path, mode, *rest, **options)

builtins.open, usual = full, open
multiply()
builtins.open = usual
multiply()
for file in pathlib.Path(sys.argv[1]).rglob("*.nbc"):
    file.write_bytes(file.read_bytes()[:40])
multiply()
multiply()
"""


def test_a_full_disk_or_a_truncated_file_costs_only_a_compilation(tmp_path):
    done = python("-c", DAMAGED_CACHE, tmp_path, NUMBA_CACHE_DIR=tmp_path)
    assert done.stdout.splitlines() == [f"2.0 {hits}" for hits in (0, 0, 0, 1)]
    assert "Cannot keep compiled kernels" in done.stderr


def test_an_untried_numba_is_refused(monkeypatch):
    assert f'"{kernels.NUMBA_REQUIREMENT}"' in (ROOT / "pyproject.toml").read_text()
    monkeypatch.setattr(numba, "__version__", "0.99.0rc1")
    with pytest.raises(OptionError, match="numba 0.99.0rc1.*pip install"):
        importlib.reload(kernels)
