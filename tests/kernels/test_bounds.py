"""Tiny problems that reach every kernel. test_compilation.py runs them with bounds checks on.

The sizes are no multiples of the lanes, tiles or blocks, so that every remainder loop runs.
"""

import importlib
import pkgutil
from dataclasses import replace

import numba
import numpy as np
import pytest
from examples import INPUTS, PAPER, leaf, ripple, wave
from numba.extending import is_jitted

import distgp
from distgp import DeepGP, LocalGP, Vecchia, kernels
from distgp.methods.vecchia.cells import Cells

pytestmark = [
    pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="needs NUMBA_BOUNDSCHECK=1"),
    pytest.mark.filterwarnings(
        "ignore::distgp.DistGPWarning"
    ),  # The fits are too small to be good.
]
SMALL = Vecchia(kernel="matern32", geometry="warped_linear", trend="global", neighbors=9)
SHORT_CHAINS = DeepGP(draws=2, burn=3, thin=1, chains=1, neighbors=5)


def fit_and_use(count, method, store=None):
    emu = distgp.fit(wave.runs(count), inputs=INPUTS, method=method, store=store)
    points = wave.points(11, seed=1)
    assert np.isfinite(emu.predict(points).y_sd).all()
    assert np.isfinite(emu.sample(points, draws=3).y).all()
    assert np.isfinite(emu.cross_validate().y).all()
    assert np.isfinite(emu.gradient(points).y).all()
    return emu


def calibrate_a_field(method):
    basis = distgp.Basis(rank=3)
    emu = distgp.fit(ripple.runs(43), inputs=["a", "b"], method=method, basis=basis)
    observed = ripple.runs(5, seed=5).drop_vars("b")
    options = {"parameters": "b", "discrepancy": "linear"}
    fit = distgp.calibrate(emu, observed, draws=5, burn=7, thin=1, chains=1, **options)
    assert np.isfinite(fit.trace.posterior.b).all()
    assert np.isfinite(distgp.calibrate_map(emu, observed, **options).trace.posterior.b).all()


def all_kernels():
    """The functions under ``@kernel``: those that are compiled and that Python can call."""
    names = [module.name for module in pkgutil.walk_packages(kernels.__path__, "distgp.kernels.")]
    members = [value for name in names for value in vars(importlib.import_module(name)).values()]
    return {f for f in members if is_jitted(f) and not f.targetoptions.get("no_cpython_wrapper")}


def with_callees(functions):
    """Code from the disk cache holds its callees, so numba keeps no record of their compilation."""
    reached = set()
    pending = list(functions)
    while pending:
        function = pending.pop()
        if is_jitted(function) and function not in reached:
            reached.add(function)
            source = function.py_func
            pending += [source.__globals__.get(name) for name in source.__code__.co_names]
    return reached


def test_every_kernel_stays_within_its_arrays(small_blocks, tmp_path):
    emu = fit_and_use(157, replace(PAPER, neighbors=7, fit_size=None), tmp_path / "blocks")
    distgp.design.propose(emu, 3, criterion="alc", candidates=13)
    small = fit_and_use(43, SMALL)
    assert np.isfinite(small.sample(wave.points(2503), draws=3).y).all()  # These are sequential.
    model = leaf(small)
    x = np.random.default_rng(0).random((37, 3))
    in_cells = replace(model, neighbors=8, cells=Cells.of(model.parameters.embed(x), 9))
    assert np.isfinite(in_cells.predict(x)).all()
    for design in "alc", "mspe":
        fit_and_use(43, LocalGP(design=design, size=11, candidates=29, nugget="estimate"))
    fit_and_use(43, LocalGP(size=11, candidates=29, separable=True))
    fit_and_use(13, replace(SHORT_CHAINS, layers=3))
    fit_and_use(259, SHORT_CHAINS)  # Past 256 runs, the layers use Vecchia's approximation.
    calibrate_a_field(SMALL)

    fit_and_use(131, distgp.ExactGP())  # Fewer would be fitted in NumPy.
    runs = ripple.runs(31).assign(
        h=lambda runs: np.exp(runs.h), y=lambda runs: runs.a.where(runs.b < 0.7)
    )
    distgp.fit(runs, inputs=["a", "b"], outputs="y", method=PAPER).predict(runs)  # Crashes.
    positive = distgp.fit(
        runs,
        inputs=["a", "b"],
        outputs="h",
        method=PAPER,
        basis=distgp.Basis(rank=2),
        transforms={"h": "log"},
    )
    assert np.isfinite(positive.score().crps)
    assert np.isfinite(positive.gradient(runs).h).any()

    expected = all_kernels()
    compiled = with_callees(kernel for kernel in expected if kernel.signatures)
    missed = sorted(f"{kernel.__module__}.{kernel.__name__}" for kernel in expected - compiled)
    assert len(expected) > 20, "the kernels were not recognised"
    assert not missed, f"Add a fit that reaches {missed}."
