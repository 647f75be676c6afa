"""Error bars for an output whose errors differ by orders of magnitude between regimes.

The usual correction gives the held-out errors their best log score. A few large errors, as at a
jump, then widen the intervals everywhere.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from distgp.blocks.column import Runs
from distgp.distributions import Normal
from distgp.methods.vecchia.model import VecchiaModel
from distgp.scores import interval_score
from distgp.types import Floats
from distgp.validation.correction import Correction
from distgp.validation.validate import Validation, Validator, optimism

TESTS = 20_000
"""Many, since a few near the edge of a regime can carry most of the error."""
_LEAST_GAIN = 0.95
_MANY_ERRORS = 5000
_TOO_MUCH = 0.98


def covers_too_much(validation: Validation) -> bool:
    return bool(np.mean(np.abs(validation.errors) < ndtri(0.975) * validation.sd) > _TOO_MUCH)


def studentised(model: VecchiaModel, tests: Runs, size: int, validator: Validator) -> Validation:
    """With the process variance estimated among each point's neighbours."""
    groups = min(size, validator.splitter.design.groups)
    shortfall = optimism(model.parameters.parameter_count, groups)
    return validator.calibrate(model, tests, optimism=shortfall, studentised=True)


def mean_crps(errors: Floats, sd: Floats) -> float:
    return float(Normal(0.0, sd).crps(errors).mean())


def _narrowed(correction: Correction, errors: Floats, uncorrected: Floats) -> Correction:
    """With 95% intervals that hold no more than 95% of many errors, if that lowers their CRPS.

    Without the local variance, the large errors may be the ones that it uncovers. So their
    interval score must then fall too.
    """
    sd = np.sqrt(correction.total_variance(uncorrected))
    factor = float(np.quantile(np.abs(errors) / sd, 0.95) / ndtri(0.975))
    if len(errors) < _MANY_ERRORS or not 0 < factor < 1:
        return correction
    if mean_crps(errors, factor * sd) > mean_crps(errors, sd):
        return correction
    narrow, wide = (interval_score(errors, 0 * errors, f * sd) for f in (factor, 1.0))
    return correction.scaled(factor) if correction.studentised or narrow < wide else correction


def recalibrated(model: VecchiaModel, tests: Runs, size: int, validator: Validator) -> VecchiaModel:
    """A calibrated model, with whichever of those two changes lower the CRPS of ``tests``."""
    local = studentised(model, tests, size, validator)
    usual_sd = np.sqrt(model.correction.total_variance(local.uncorrected))
    if mean_crps(local.errors, local.sd) < _LEAST_GAIN * mean_crps(local.errors, usual_sd):
        model = model.calibrated(local, model.report)
    correction = model.correction
    if not validator.splitter.design.structured and not validator.replicates:
        correction = _narrowed(correction, local.errors, local.uncorrected)
    report = model.report | {"studentised": correction.studentised}
    return replace(model, correction=correction, report=report)
