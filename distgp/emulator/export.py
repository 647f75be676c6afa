"""Predictions as files."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from distgp.emulator.emulator import Emulator
from distgp.encoding.schema import find_input, numbers, parameter_columns
from distgp.io.location import Location
from distgp.io.matching import is_label
from distgp.io.sources import open_source
from distgp.io.writers import write_result


def write_predictions(
    emulator: Emulator,
    points: Any,
    where: Location,
    *,
    quantiles: Sequence[float] | None = None,
    noise: bool = True,
    overwrite: bool = False,
) -> None:
    """Predict chunk by chunk. The inputs and any labels go along, so that the file stands alone."""
    source = open_source(points)
    box = emulator._state.inputs
    present = {*source.data.variables, *parameter_columns(source.data)}
    result = emulator._predictor.predict(box.points(source, lazy=True), quantiles, noise)
    for name in emulator.inputs:
        if name in present and name not in result.variables:
            variable, _ = find_input(source, name, box.holder)
            result.coords[name] = numbers(variable, name, "Input", source.name)
    for key, own in source.data.variables.items():
        along = own.dims and set(own.dims) <= set(result.extrapolated.dims)
        if along and key not in result.variables and is_label(key, own):
            result.coords[key] = own.to_base_variable().drop_encoding()
    write_result(result, where, overwrite=overwrite)
