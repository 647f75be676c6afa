"""An emulator as a scikit-learn regressor."""

from __future__ import annotations

from typing import Any

import numpy as np

from distgp.emulator.fit import fit
from distgp.errors import missing_extra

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

    def __init__(self, *, method: Any = None, basis: Any = None, seed: int = 0) -> None:
        self.method = method
        self.basis = basis
        self.seed = seed

    def _columns(self, X: Any) -> dict[str, Any]:
        return {f"x{i}": column for i, column in enumerate(X.T)}

    def fit(self, X: Any, y: Any) -> GPEmulator:
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=3)
        self._target_shape = y.shape[1:]
        inputs = self._columns(X)
        columns = y.reshape(len(y), -1).T
        outputs = (
            {f"y{i}": own for i, own in enumerate(columns)} if self.basis is None else {"y": y}
        )
        self.emulator_ = fit(
            inputs | outputs,
            inputs=list(inputs),
            method=self.method,
            basis=self.basis,
            seed=self.seed,
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean; with ``return_std``, also the standard deviation for a new run."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False)
        found = self.emulator_.predict(self._columns(X))
        mean, sd = (
            np.column_stack([found[name + suffix] for name in self.emulator_.outputs]).reshape(
                len(X), *self._target_shape
            )
            for suffix in ("", "_sd")
        )
        return (mean, sd) if return_std else mean
