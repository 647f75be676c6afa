"""Space-filling designs."""

import numpy as np
import xarray as xr
from scipy.stats import qmc

from distgp.encoding.inputs import checked_bounds
from distgp.errors import OptionError, check_count
from distgp.io.sources import RUN
from distgp.types import Bounds


def latin_hypercube(bounds: Bounds, n: int, *, seed: int = 0) -> xr.Dataset:
    """``n`` points along "run", one in each of ``n`` equal slices of every input's bounds.

    >>> latin_hypercube({"a": (0, 1), "b": (10, 20)}, 5).sizes["run"]
    5
    """
    spans = checked_bounds(bounds)
    n = check_count("n", n)
    if not spans:
        raise OptionError("bounds is empty. Give each input's span, such as {'a': (0, 1)}.")
    rng = np.random.default_rng(check_count("seed", seed, 0))
    columns = zip(spans.items(), qmc.LatinHypercube(len(spans), seed=rng).random(n).T, strict=True)
    return xr.Dataset({name: (RUN, low + (high - low) * u) for (name, (low, high)), u in columns})
