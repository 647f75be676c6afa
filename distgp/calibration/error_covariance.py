"""The user's covariance of the errors of one output, as a matrix over its measurements."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from distgp.errors import DataError, OptionError, listing, suggestion
from distgp.types import Floats, Ints

ErrorCovariance: TypeAlias = Mapping[str, ArrayLike | xr.DataArray] | None
_ROUNDING = 1e-5
"""The tolerance on a correlation. It admits a matrix that was stored in single precision."""


def check_observed(option: str, names: Iterable[str], observed: Sequence[str]) -> None:
    for name in names:
        if name not in observed:
            raise OptionError(
                f"{option} names {name!r}, which is not observed.{suggestion(name, observed)} "
                f"Observed: {listing(observed)}."
            )


def check_names(error_covariance: ErrorCovariance, observed: Sequence[str]) -> Mapping[str, Any]:
    if error_covariance is None:
        return {}
    if not isinstance(error_covariance, Mapping):
        raise OptionError(
            f"error_covariance must map outputs to matrices, such as {{{observed[0]!r}: matrix}}."
        )
    check_observed("error_covariance", error_covariance, observed)
    return error_covariance


def _places(matrix: xr.DataArray, axis: Hashable, wanted: pd.Index, what: str) -> Ints:
    labels = matrix.indexes[axis]
    if labels.equals(wanted):
        return np.arange(len(labels))
    if not labels.is_unique or not wanted.isin(labels).all():
        raise DataError(
            f"{what} must have each label of the measurements once along {axis!r}. Give it their "
            "coordinates, or none."
        )
    return np.asarray(labels.get_indexer(wanted))


def _in_observed_order(matrix: xr.DataArray, observed: xr.DataArray, what: str) -> xr.DataArray:
    """The matrix with its labels matched, the observed dimensions first and their twins after."""
    dims = [dim for dim in matrix.dims if dim in observed.dims]
    twins = [dim for dim in matrix.dims if dim not in observed.dims]
    if [matrix.sizes[dim] for dim in dims] != [matrix.sizes[twin] for twin in twins]:
        raise DataError(
            f"{what} must lie along some of {listing(observed.dims)}, and a twin of each under "
            f"another name, in the same order. Its sizes are {dict(matrix.sizes)}."
        )
    for dim, twin in zip(dims, twins, strict=True):
        if dim in matrix.indexes and dim in observed.indexes:
            if twin not in matrix.indexes:
                matrix = matrix.assign_coords({twin: matrix[dim].values})
            for axis in dim, twin:
                matrix = matrix.isel({axis: _places(matrix, axis, observed.indexes[dim], what)})
        elif matrix.sizes[dim] != observed.sizes[dim]:
            raise DataError(
                f"{what} has {matrix.sizes[dim]:,} entries along {dim!r}, and the measurements "
                f"have {observed.sizes[dim]:,}."
            )
    return matrix.transpose(*dims, *twins)


def _labelled(matrix: xr.DataArray, observed: xr.DataArray, used: Ints, what: str) -> Floats:
    matrix = _in_observed_order(matrix, observed, what)
    dims = matrix.dims[: matrix.ndim // 2]
    shape = matrix.shape[: len(dims)]
    places = dict(zip(observed.dims, np.unravel_index(used, observed.shape), strict=True))
    rows = np.ravel_multi_index([places.pop(dim) for dim in dims], shape)
    values = _as_floats(matrix, what).reshape(np.prod(shape), -1)[np.ix_(rows, rows)]
    for place in places.values():  # Errors are independent along the other dimensions.
        values[place[:, None] != place] = 0.0
    return values


def _as_floats(matrix: Any, what: str) -> Floats:
    try:
        return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be a matrix of numbers: {error}") from error


def _plain(matrix: Any, observed: xr.DataArray, used: Ints, what: str) -> Floats:
    values = _as_floats(matrix, what)
    present = np.flatnonzero(np.isfinite(observed.values))
    if values.shape in (2 * observed.shape, (observed.size,) * 2):
        return values.reshape(observed.size, observed.size)[np.ix_(used, used)]
    if values.shape == (len(present),) * 2:
        rows = np.searchsorted(present, used)
        return values[np.ix_(rows, rows)]
    without_gaps = f", or {len(present):,} without the gaps" * (len(present) < observed.size)
    raise DataError(
        f"{what} has the shape {values.shape}. It needs a row and a column for each measurement, "
        f"in the order of values.ravel(): {observed.size:,}{without_gaps}."
    )


def _check_covariance(matrix: Floats, what: str) -> None:
    if not np.isfinite(matrix).all():
        raise DataError(f"{what} is NaN or infinite at some measurements. Fill it, or drop them.")
    sd = np.sqrt(np.abs(matrix.diagonal()))
    sd[sd == 0] = sd.max() or 1.0
    correlation = matrix / sd / sd[:, None]
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise DataError(f"{what} is not symmetric. Pass the covariance itself, not a factor of it.")
    try:
        np.linalg.cholesky(correlation + _ROUNDING * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        raise DataError(
            f"{what} gives some combination of the measurements a negative variance, so it is no "
            "covariance. Set its negative eigenvalues to zero."
        ) from None


def covariance_matrix(matrix: Any, observed: xr.DataArray, used: Ints) -> Floats:
    """The covariance among the measurements at the flat positions ``used`` of ``observed``.

    ``matrix`` has a row for each entry of ``observed``, or for each that is not NaN. A DataArray
    may instead lie along some of its dimensions and their twins.
    """
    what = f"The error covariance of {observed.name!r}"
    labelled = isinstance(matrix, xr.DataArray) and set(matrix.dims) & set(observed.dims)
    values = (_labelled if labelled else _plain)(matrix, observed, used, what)
    _check_covariance(values, what)
    return (values + values.T) / 2
