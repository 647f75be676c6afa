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
    """`distgp.fit` as a scikit-learn regressor, for pipelines and model selection.

    It needs the ``sklearn`` extra.

    Parameters
    ----------
    method : ExactGP or Vecchia or NeuralGP or LocalGP or DeepGP or object, optional
        As for `distgp.fit`. By default, it is chosen from the runs.
    basis : Basis, optional
        If it is given, the columns of a two-dimensional target are one curve, which is reduced to
        principal components. By default, each column gets its own model.
    seed : int, default 0
        As for `distgp.fit`.

    Attributes
    ----------
    emulator_ : Emulator
        The fitted emulator. Its inputs are named ``x0``, ``x1`` and so on. Its outputs are ``y0``,
        ``y1`` and so on, or ``y`` for a curve.

    Examples
    --------
    >>> import numpy as np
    >>> from distgp.sklearn import GPEmulator
    >>> X = np.linspace(0.5, 2.0, 12).reshape(-1, 1)
    >>> y = 2 * np.sqrt(X[:, 0])
    >>> round(GPEmulator().fit(X, y).score([[1.0], [1.44]], [2.0, 2.4]), 2)
    1.0
    """

    def __init__(self, *, method: Any = None, basis: Basis | None = None, seed: int = 0) -> None:
        self.method = method
        self.basis = basis
        self.seed = seed

    def _columns(self, X: Floats) -> dict[str, Floats]:
        return {f"x{i}": column for i, column in enumerate(X.T)}

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the emulator.

        Parameters
        ----------
        X : array_like
            The inputs, of shape (runs, inputs). There must be three runs or more, and no NaN.
        y : array_like
            The outputs, of shape (runs,) or (runs, outputs).

        Returns
        -------
        GPEmulator
            This estimator, with the fitted emulator in ``emulator_``.

        Examples
        --------
        >>> import numpy as np
        >>> from distgp.sklearn import GPEmulator
        >>> X = np.linspace(0.5, 2.0, 12).reshape(-1, 1)
        >>> y = 2 * np.sqrt(X[:, 0])
        >>> GPEmulator().fit(X, y).emulator_.inputs
        ['x0']
        """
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
        """Predict the outputs.

        Parameters
        ----------
        X : array_like
            The inputs, of shape (points, inputs).
        return_std : bool, default False
            Whether to return the standard deviation for a new run too.

        Returns
        -------
        ndarray or tuple of ndarray
            The mean, or the mean and the standard deviation. Each has the shape (points,) or
            (points, outputs), like the ``y`` that was fitted.

        Examples
        --------
        >>> import numpy as np
        >>> from distgp.sklearn import GPEmulator
        >>> X = np.linspace(0.5, 2.0, 12).reshape(-1, 1)
        >>> y = 2 * np.sqrt(X[:, 0])
        >>> mean, sd = GPEmulator().fit(X, y).predict([[1.0], [1.44]], return_std=True)
        >>> mean.round(2), sd.shape
        (array([2. , 2.4]), (2,))
        """
        check_is_fitted(self)
        X = validate_data(self, X, reset=False)
        predicted = self.emulator_.predict(self._columns(X))
        names = self.emulator_.outputs
        shape = (len(X), *self._target_shape)
        mean = np.column_stack([predicted[name] for name in names]).reshape(shape)
        sd = np.column_stack([predicted[f"{name}_sd"] for name in names]).reshape(shape)
        return (mean, sd) if return_std else mean
