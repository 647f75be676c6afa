"""An emulator as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np

from distgp.emulator.fit import fit
from distgp.encoding.fields.basis import Basis
from distgp.errors import missing_extra
from distgp.types import Floats

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    raise missing_extra("scikit-learn", "sklearn", "GPEmulator") from None

__all__ = ["GPEmulator"]


class GPEmulator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`distgp.fit` on plain matrices. The fitted `Emulator` is ``emulator_``.

    Each column of a two-dimensional target gets its own model, unless ``basis`` is given: the
    columns are then one curve.
    """

    def __init__(self, *, method: Any = None, basis: Basis | None = None, seed: int = 0) -> None:
        self.method = method
        self.basis = basis
        self.seed = seed

    def _columns(self, X: Floats) -> dict[str, Floats]:
        return {f"x{i}": column for i, column in enumerate(X.T)}

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=3)
        self._target_shape = y.shape[1:]
        inputs = self._columns(X)
        columns = y.reshape(len(y), -1).T
        scalars = {f"y{i}": column for i, column in enumerate(columns)}
        runs = inputs | (scalars if self.basis is None else {"y": y})
        self.emulator_ = fit(
            runs, inputs=list(inputs), method=self.method, basis=self.basis, seed=self.seed
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The mean; with ``return_std``, also the standard deviation for a new run."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False)
        predicted = self.emulator_.predict(self._columns(X))
        names = self.emulator_.outputs
        shape = (len(X), *self._target_shape)
        mean = np.column_stack([predicted[name] for name in names]).reshape(shape)
        sd = np.column_stack([predicted[f"{name}_sd"] for name in names]).reshape(shape)
        return (mean, sd) if return_std else mean
