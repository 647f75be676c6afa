"""Space-filling designs."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.stats import qmc

from distgp.encoding.inputs import checked_bounds
from distgp.errors import OptionError, check_count
from distgp.io.sources import RUN


def latin_hypercube(
    bounds: Mapping[str, tuple[float, float] | float], n: int, *, seed: int = 0
) -> xr.Dataset:
    """``n`` points along "run", one in each of ``n`` equal slices of every input's bounds.

    >>> latin_hypercube({"a": (0, 1), "b": (10, 20)}, 5).sizes["run"]
    5
    """
    spans = checked_bounds(bounds)
    n = check_count("n", n)
    if not spans:
        raise OptionError("bounds is empty. Give each input's span, such as {'a': (0, 1)}.")
    unit = qmc.LatinHypercube(
        len(spans), seed=np.random.default_rng(check_count("seed", seed, 0))
    ).random(n)
    columns = zip(spans.items(), unit.T, strict=True)
    return xr.Dataset(
        {name: (RUN, low + (high - low) * own) for (name, (low, high)), own in columns}
    )
