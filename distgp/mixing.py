"""How well Markov chains have mixed (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from distgp.errors import listing


def _halves(draws: Any) -> Any:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _normal_scores(draws: Any) -> Any:
    from scipy.stats import rankdata  # Slow to import, and every fit imports this module.

    return ndtri((rankdata(draws).reshape(draws.shape) - 0.375) / (draws.size + 0.25))


def _variances(chains: Any) -> tuple[float, float]:
    """Within the chains, and in all."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def r_hat(draws: Any) -> float:
    """Of (chain, draw): the larger of the rank-normalised split R-hat and its folded form."""
    if draws.shape[1] < 4:
        return np.nan
    found = []
    for own in draws, np.abs(draws - np.median(draws)):
        within, whole = _variances(_normal_scores(_halves(own)))
        found.append(np.sqrt(whole / within) if within else np.inf if whole else 1.0)
    return float(max(found))


def effective_size(draws: Any) -> float:
    """Of (chain, draw), in the bulk of the distribution."""
    if draws.shape[1] < 4 or not np.ptp(draws):
        return np.nan
    chains = _normal_scores(_halves(draws))
    length = chains.shape[1]
    within, whole = _variances(chains)
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    lagged = 1 - (within - np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length) / whole
    lagged[0] = 1.0
    # Geyer's rule: sums of pairs count while they are positive, and may only fall.
    pairs = np.minimum.accumulate(lagged[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(chains.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(chains.size)))


def poor_mixing(traces: Mapping[str, Any], most: float, least: float) -> str:
    """Names the (chain, draw) traces with an R-hat over ``most`` or a size under ``least``."""
    found = {name: (r_hat(draws), effective_size(draws)) for name, draws in traces.items()}
    poor = {name: own for name, own in found.items() if own[0] > most or own[1] < least}
    if not poor:
        return ""
    ratios, sizes = np.array(list(poor.values())).T
    return (
        f"The chains mix poorly in {listing(poor)}: R-hat is up to {np.max(ratios):.2f}, and the "
        f"effective sample size down to {np.nan_to_num(sizes).min():.0f}."
    )
