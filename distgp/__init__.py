"""Gaussian-process emulators for large simulation ensembles."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distgp.errors import DistGPError, DistGPWarning

if TYPE_CHECKING:
    from distgp import design, errors, plot, scores, testing
    from distgp.calibration.history import history_match
    from distgp.calibration.posterior import Calibration, calibrate, calibrate_map
    from distgp.emulator.emulator import Emulator, load
    from distgp.emulator.fit import fit
    from distgp.encoding.fields.basis import Basis
    from distgp.io.ensemble import open_ensemble
    from distgp.io.files.options import File
    from distgp.methods.deep.method import DeepGP
    from distgp.methods.exact.method import ExactGP
    from distgp.methods.local.method import LocalGP
    from distgp.methods.neural.method import NeuralGP
    from distgp.methods.vecchia.method import Vecchia
    from distgp.sensitivity.sobol import sobol

__version__ = "0.2.0"

__all__ = [
    "Basis",
    "Calibration",
    "DeepGP",
    "DistGPError",
    "DistGPWarning",
    "Emulator",
    "ExactGP",
    "File",
    "LocalGP",
    "NeuralGP",
    "Vecchia",
    "calibrate",
    "calibrate_map",
    "design",
    "errors",
    "fit",
    "history_match",
    "load",
    "open_ensemble",
    "plot",
    "scores",
    "sobol",
    "testing",
]

# Imported on first use, so that `distgp --help` waits for neither numba nor dask.
_HOMES = {
    "Calibration": "calibration.posterior",
    "calibrate": "calibration.posterior",
    "calibrate_map": "calibration.posterior",
    "history_match": "calibration.history",
    "sobol": "sensitivity.sobol",
    "Basis": "encoding.fields.basis",
    "Emulator": "emulator.emulator",
    "DeepGP": "methods.deep.method",
    "NeuralGP": "methods.neural.method",
    "File": "io.files.options",
    "LocalGP": "methods.local.method",
    "ExactGP": "methods.exact.method",
    "Vecchia": "methods.vecchia.method",
    "fit": "emulator.fit",
    "load": "emulator.emulator",
    "open_ensemble": "io.ensemble",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"distgp.{_HOMES[name]}"), name)
    if name in (*__all__, "sklearn"):  # That one needs an extra, so a star must not import it.
        return import_module(f"distgp.{name}")
    raise AttributeError(f"module 'distgp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
