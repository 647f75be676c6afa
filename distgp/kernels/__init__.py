"""Serial numba kernels on plain arrays. They release the GIL; Dask supplies the parallelism."""

import re

import numba

from distgp.errors import OptionError

# The lanes and the cache use parts of numba that may change in any release.
NUMBA_REQUIREMENT = "numba>=0.61,<0.69"


def _check_numba() -> None:
    bounds = re.findall(r"(\d+)\.(\d+)", f"{NUMBA_REQUIREMENT} {numba.__version__}")
    lowest, beyond, *found = (tuple(map(int, bound)) for bound in bounds)
    if found and not lowest <= found[0] < beyond:
        raise OptionError(
            f"distgp's kernels do not support numba {numba.__version__}. Upgrade distgp, or run: "
            f'pip install "{NUMBA_REQUIREMENT}"'
        )


_check_numba()
