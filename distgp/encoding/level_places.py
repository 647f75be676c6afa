"""Place the levels of each category, so that levels with similar outputs lie near each other."""

from collections.abc import Sequence

import numpy as np

from distgp.encoding.encoders import CategoryEncoder
from distgp.encoding.inputs import InputSpace
from distgp.encoding.table import Table, take_rows
from distgp.methods import latent_levels
from distgp.types import Floats, Ints

_MOST_COLUMNS = 3
"""The most columns whose likelihood places the levels."""


def _standardised(values: Floats) -> Floats:
    """The columns of (run, column) that vary. Those that span decades are taken by their logs."""
    values = np.ma.masked_invalid(values)
    values = values[:, np.ma.filled(values.max(axis=0) > values.min(axis=0), False)]
    decades = np.ma.filled(
        (values.min(axis=0) > 0) & (values.max(axis=0) > 100 * values.min(axis=0))
    )
    values = np.ma.where(decades, np.ma.log(values), values)
    values = (values - values.min(axis=0)) / (values.max(axis=0) - values.min(axis=0))
    return np.ma.filled((values - values.mean(axis=0)) / values.std(axis=0), np.nan)


def leading_weights(values: Floats) -> Floats:
    """The weights of the first principal components of (run, ...), as (run, 3 or fewer).

    They are NaN for an empty run.
    """
    flat = np.ma.masked_invalid(values.reshape(len(values), -1))
    anomalies = np.ma.filled(flat - flat.mean(axis=0), 0.0)
    left, singular, _ = np.linalg.svd(
        anomalies / (np.abs(anomalies).max() or 1), full_matrices=False
    )
    kept = left[:, singular > 0.03 * singular[0]][:, :_MOST_COLUMNS]
    return np.where(np.ma.getmaskarray(flat).all(axis=1, keepdims=True), np.nan, kept)


def level_sample(inputs: InputSpace, table: Table, seed: int) -> Ints:
    """The runs that place the levels."""
    counts = [len(encoder.levels) for encoder in inputs.categories.values()]
    return table.sample_rows(latent_levels.sample_size(counts), seed)


def place_levels(
    inputs: InputSpace, table: Table, rows: Ints, outputs: Sequence[Floats]
) -> InputSpace:
    """The inputs with the coordinates of every category learnt.

    ``outputs`` hold (run, column) at ``rows``.
    """
    y = _standardised(np.hstack(outputs))
    categories = inputs.categories
    counts = [len(encoder.levels) for encoder in categories.values()]
    if not y.size or max(counts) == 2:
        return inputs
    values = take_rows(table.inputs, rows, table.part)
    x = inputs.encode(values)[:, : len(inputs.numbers)]
    codes = values[:, list(categories)].astype(np.int64)
    y = y if y.shape[1] <= _MOST_COLUMNS else _standardised(leading_weights(y))
    placed = zip(
        categories.items(), latent_levels.learn_coordinates(x, codes, y, counts), strict=True
    )
    return inputs.with_encoders({i: CategoryEncoder(e.levels, at) for (i, e), at in placed})
