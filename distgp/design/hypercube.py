"""Space-filling designs."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import qmc

from distgp.encoding.encoders import CategoryEncoder, InputEncoder, NumberEncoder, checked_span
from distgp.encoding.inputs import checked_bounds
from distgp.errors import OptionError, check_count
from distgp.io.sources import RUN
from distgp.types import Bounds


def _encoder(name: str, span: Any) -> InputEncoder:
    if isinstance(span, range) and len(span) and span.step == 1:
        return NumberEncoder(span[0], span[-1], (span[0], span[-1]), kind="integer")
    levels = [span] if isinstance(span, str) else span
    if isinstance(levels, list | tuple) and levels and all(isinstance(v, str) for v in levels):
        return CategoryEncoder.unlearnt(tuple(levels))
    ends = checked_span(name, span)
    return NumberEncoder(*ends, ends)


def latin_hypercube(bounds: Bounds, n: int, *, seed: int = 0) -> xr.Dataset:
    """Choose the inputs of a first ensemble, spread evenly along each input.

    Each input's span is cut into ``n`` equal slices, and every slice gets one point.

    Parameters
    ----------
    bounds : mapping
        For each input, its ``(low, high)``. A ``range`` gives whole numbers, and a list of names
        gives a category.
    n : int
        The number of points.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    Dataset
        Each input, along "run".

    Raises
    ------
    OptionError
        If ``bounds`` is empty, or a span is not valid.

    Examples
    --------
    >>> import distgp
    >>> bounds = {"depth": (0, 40), "layers": range(1, 5), "scheme": ["upwind", "weno"]}
    >>> points = distgp.design.latin_hypercube(bounds, 4)
    >>> sorted(points.layers.values.tolist())
    [1, 2, 3, 4]
    >>> sorted((points.depth.values // 10).tolist())
    [0.0, 1.0, 2.0, 3.0]
    """
    spans = checked_bounds(bounds)
    n = check_count("n", n)
    if not spans:
        raise OptionError("bounds is empty. Give each input's span, such as {'a': (0, 1)}.")
    rng = np.random.default_rng(check_count("seed", seed, 0))
    uniform = qmc.LatinHypercube(len(spans), seed=rng).random(n).T
    encoders = {name: _encoder(name, span) for name, span in spans.items()}
    columns = zip(encoders.items(), uniform, strict=True)
    return xr.Dataset({name: (RUN, e.labels(e.quantile(u))) for (name, e), u in columns})
