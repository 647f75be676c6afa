"""The variance correction (Katzfuss et al., section 3.4): error bars set by held-out errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distgp.kernels.jit import Floats


@dataclass(frozen=True)
class Correction:
    """A factor on the model's variance."""

    level: float = 1.0

    def factor(self, variance: Floats, roughness: Floats) -> Floats:
        return np.full(len(variance), self.level)


def fit_correction(errors: Floats, variance: Floats, roughness: Floats) -> Correction:
    """The factor with the best log score for held-out ``errors`` of the given ``variance``."""
    return Correction(max(float(np.mean(errors**2 / variance)), 1e-6))
