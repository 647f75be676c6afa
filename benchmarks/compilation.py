"""The first fit and prediction of a process, with an empty cache of kernels and with a full one."""

import os
import subprocess
import sys
import tempfile

from common import report, timed

JOB = """
import distgp
from distgp.testing import piston
distgp.fit(piston.runs(6000), inputs=piston.inputs).predict(piston.points(100))
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": folder}, "check": True}
        cold, warm = (
            timed(subprocess.run, [sys.executable, "-c", JOB], **options)[1] for _ in "ab"
        )
    report("First process, s", cold, most=60)
    report("Next process, s", warm)
