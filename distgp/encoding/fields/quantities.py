"""Quantities of different size in one array, and the cell weights that make them count alike."""

import numpy as np
import xarray as xr

from distgp.types import Floats

_MOST_UNNAMED = 100
_NAMED_RATIO = 10
_JUMP = 30


def _differ(spreads: Floats, labels: xr.DataArray | None) -> bool:
    """Whether the spreads along a dimension are those of different quantities.

    Text labels name quantities. Without them, a jump shows that it is no smooth profile.
    """
    logs = np.log(spreads[spreads > 0])
    if len(logs) < 2:
        return False
    if labels is not None and isinstance(labels.values[0], str | bytes):
        return bool(np.ptp(logs) > np.log(_NAMED_RATIO))
    counted = labels is None or labels.dtype.kind in "iu"
    if not counted or len(spreads) > _MOST_UNNAMED:
        return False
    # The tails of a profile fall steeply too, but only there, and never rise again.
    steps = np.diff(logs)
    near_top = np.maximum(logs[1:], logs[:-1]) > logs.max() - np.log(_JUMP)
    return bool((np.abs(steps[near_top]) > np.log(_JUMP)).any())


def quantity_weights(
    sample: Floats, strides: tuple[int, ...], dims: tuple[str, ...], coords: xr.Coordinates
) -> tuple[Floats | None, tuple[str, ...]]:
    """Find weights that even out a field's quantities, from a sample (run, *cells).

    Return them, shaped to broadcast against the cells, and their dims.
    """
    sample = np.ma.masked_invalid(sample)
    sample = sample / (np.abs(sample).max() or 1.0)
    variances = sample.var(axis=0)
    # A constant differs from its mean by rounding.
    variances = np.ma.filled(variances * (variances > 1e-26 * sample.mean(axis=0) ** 2), 0.0)

    def spreads(kept: list[int]) -> Floats:
        others = tuple(axis for axis in range(len(dims)) if axis not in kept)
        return np.sqrt(variances.mean(axis=others, keepdims=True))

    axes = [
        axis
        for axis, dim in enumerate(dims)
        if strides[axis] == 1 and _differ(spreads([axis]).ravel(), coords.get(dim))
    ]
    if not axes:
        return None, ()
    sizes = spreads(axes)
    least = max(sizes[sizes > 0].min(), 1e-15 * sizes.max())
    weights = (least / np.where(sizes > 0, np.maximum(sizes, least), sizes.max())) ** 2
    return weights, tuple(dims[axis] for axis in axes)
