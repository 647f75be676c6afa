"""The two kinds of output, and their values in a source other than the training runs."""

from collections.abc import Hashable

import xarray as xr

from distgp.encoding.fields.cells import on_cells
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.schema import check_units, numbers
from distgp.errors import DataError, listing, suggestion
from distgp.io.sources import Source
from distgp.types import DuckArray

Output = ScalarOutput | FieldOutput


def true_values(source: Source, output: Output, point_dims: tuple[Hashable, ...]) -> DuckArray:
    name = output.name
    dims = point_dims + output.dims
    if name not in source.data.variables:
        known = list(source.data.data_vars)
        raise DataError(
            f"Output {name!r} is not in {source.name}.{suggestion(name, known)} "
            f"It has: {listing(known, 20)}."
        )
    variable = numbers(source.data.variables[name], name, "Output", source.name)
    check_units(name, variable.attrs, output.attrs, source.name)
    if set(variable.dims) != set(dims):
        raise DataError(
            f"Output {name!r} in {source.name} lies along {listing(variable.dims)}, and its "
            f"prediction along {listing(dims)}. Give them the same dimensions."
        )
    labels = {dim: source.data[dim].variable for dim in output.dims if dim in source.data.coords}
    sizes = dict(zip(output.dims, output.shape, strict=True))
    array = on_cells(
        xr.DataArray(variable, labels), output.coords, sizes, f"{name!r} in {source.name}"
    )
    return array.transpose(*dims).data
