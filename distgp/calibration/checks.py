"""Warnings about a calibration: measurements that it cannot match, and bounds that hold it back."""

import numpy as np
from scipy.special import chdtrc, logit, ndtri

from distgp.calibration.density import Density
from distgp.calibration.observations import Measured
from distgp.calibration.problem import Setup
from distgp.errors import warn
from distgp.kernels.observations import BLOCKS, NOISE_KNOWN
from distgp.types import Bools, Floats

_FALSE_ALARMS = 1e-4


def _residuals(setup: Setup, number: int, state: Floats) -> tuple[Floats, Floats]:
    """The residuals after one output's prediction and discrepancy, and the emulator's sd there."""
    measured = setup.observations.measured[number]
    functions = setup.functions[number]
    x = setup.problem.parameters.points(state[None])[0]
    means, variances, noises, _ = setup.fitted.model(measured.output).predict(x)
    shapes = measured.sample(functions)
    residuals = np.empty(len(measured.values))
    sds = np.empty(len(measured.values))
    gaps = np.empty(len(measured.values))
    for experiment in np.unique(measured.experiment):
        rows = np.flatnonzero(measured.experiment == experiment)
        field = measured.at(rows)
        spread = field.spread(variances[experiment] + noises[experiment])
        mean, sds[rows] = field.transform.moments(field.location(means[experiment]), spread)
        residuals[rows] = gaps[rows] = measured.values[rows] - mean
        if len(shapes):
            bias = shapes[:, rows].T
            residuals[rows] -= bias @ np.linalg.lstsq(bias, gaps[rows])[0]
    if len(shapes):
        # A discrepancy can absorb one experiment whole, but a gap so unlike the rest is no bias.
        unusual = gaps - np.median(gaps)
        far = np.abs(unusual) > 30 * max(setup.units[number], np.median(np.abs(unusual)))
        residuals[far] = unusual[far]
    return residuals, sds


def _unmatched(measured: Measured, residuals: Floats, sds: Floats, spread: float) -> Bools:
    """Flag the measurements whose residuals are too large for their errors.

    An estimated noise grows to fit anything, so it counts only up to the output's spread.
    """
    limit = -ndtri(_FALSE_ALARMS / (2 * len(residuals)))
    noise = np.sqrt(measured.error_variance) if measured.noise_known else spread
    return np.asarray(np.abs(residuals) > max(limit, 5) * np.hypot(sds, noise))


def _worst(measured: Measured, residuals: Floats, among: Bools) -> str:
    worst = np.argsort(-np.abs(residuals) * among)[: min(among.sum(), 5)]
    pairs = zip(measured.values[worst], residuals[worst], strict=True)
    return ", ".join(f"{value:g} against {value - residual:.4g}" for value, residual in pairs)


def _chi_square(setup: Setup, state: Floats) -> float:
    """The χ² of all the measurements, with every correlation among their errors."""
    reduced = setup.problem.reduced
    _, whitened = Density(setup.problem).evaluate(state[None])
    known = reduced.outputs[:, NOISE_KNOWN]
    variances = np.where(known, 1.0, np.exp(2 * state[len(setup.parameters) :]))
    squares, floors = reduced.noise_only.T
    noises = np.repeat(variances, reduced.outputs[:, BLOCKS]) + floors
    return float(np.sum(whitened**2) + np.sum(squares / noises))


def warn_of_misfit(setup: Setup, state: Floats) -> None:
    """Warn if ``state``, the one that fits best, does not match the measurements.

    They are judged singly, and then together.
    """
    named = False
    largest = []
    for number, measured in enumerate(setup.observations.measured):
        residuals, sds = _residuals(setup, number, state)
        name = measured.output.name
        if measured.noise_known:
            largest.append(f"{name!r}, {_worst(measured, residuals, np.isfinite(residuals))}")
        unmatched = _unmatched(measured, residuals, sds, setup.units[number])
        if not unmatched.any():
            continue
        named = True
        remedy = "a wider sd" if len(setup.functions[number]) else "a discrepancy"
        warn(
            f"The best parameters do not match {unmatched.sum():,} of the {len(residuals):,} "
            f"measurements of {name!r}: {_worst(measured, residuals, unmatched)}. "
            f"The result is then too confident, or wrong. Check their units, replace any mark of a "
            f"missing value with NaN, or allow for {remedy}."
        )
    if named or not largest:
        return
    count = sum(len(measured.values) for measured in setup.observations.measured)
    chi_square = _chi_square(setup, state)
    # Stated variances that are half the true ones still pass.
    if chdtrc(count, chi_square / 2) < _FALSE_ALARMS:
        warn(
            f"The best parameters do not match the {count:,} measurements as a whole: their gaps "
            f"are {np.sqrt(chi_square / count):.3g} times what their errors allow. The largest are "
            f"of {'; '.join(largest)}. The result is then too confident, or wrong. Allow for "
            "larger errors, or for a discrepancy."
        )


def _pulls_outward(setup: Setup, state: Floats, entry: int) -> bool:
    """Whether the likelihood falls clearly, a quarter of the way in from the nearer bound."""
    inward = state.copy()
    inward[entry] = np.sign(state[entry]) * logit(0.75)
    at_bound, inside = Density(setup.problem).log_likelihood(np.array([state, inward]))
    return bool(at_bound - inside > 0.5)


def warn_of_bounds(setup: Setup, states: Floats, best: Floats) -> None:
    """Warn of each parameter whose posterior is concentrated at a bound of the runs.

    A mode may lie at a bound by chance, if the measurements say nothing of that parameter.
    """
    draws = setup.physical(states)
    for entry, (name, encoder) in enumerate(setup.encoders().items()):
        if encoder.discrete:
            continue
        ends = encoder.encode(np.array([encoder.low, encoder.high]))[:, 0]
        for side, bound, end in zip(
            ("lower", "upper"), (encoder.low, encoder.high), ends, strict=True
        ):
            near = np.abs(encoder.encode(draws[name]) - end) < 0.02 * np.ptp(ends)
            if near.mean() > 0.2 and (near.size > 1 or _pulls_outward(setup, best, entry)):
                warn(
                    f"The posterior of {name!r} presses on the {side} bound of the runs, "
                    f"{bound:.6g}. Add runs beyond it, or allow for a discrepancy."
                )
