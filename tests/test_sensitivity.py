from dataclasses import replace

import numpy as np
import xarray as xr
from examples import PAPER, ripple
from scipy import stats

import distgp
from distgp import Basis
from distgp.testing import Simulator


def test_sobol_indices_of_the_ishigami_function():
    box = dict.fromkeys("abc", (-np.pi, np.pi))
    ishigami = Simulator(
        "y", box, lambda a, b, c: np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2
    )
    found = distgp.sobol(distgp.fit(ishigami.runs(600), inputs=list(box))).sel(output="y")
    for kind, exact in (
        ("first_order", [0.3139, 0.4424, 0]),
        ("total_order", [0.5576, 0.4424, 0.2437]),
    ):
        # Monte Carlo error, up to 0.008 here, and the emulator's own.
        np.testing.assert_allclose(found[kind], exact, atol=0.012)
        lower, upper = found[f"{kind}_interval"].T
        assert ((lower - 0.005 < exact) & (exact < upper + 0.005) & (upper - lower < 0.1)).all()


def test_sobol_indices_of_each_cell_match_scipy():
    emu = distgp.fit(
        ripple.runs(200),
        inputs=["a", "b"],
        method=replace(PAPER, neighbors=30),
        basis=Basis(rank=10),
    )
    found = distgp.sobol(emu, bounds={"a": (0.2, 0.8)}, n=4096)
    expected = stats.sobol_indices(
        func=lambda x: ripple({"a": x[0], "b": x[1]})[:, 1:, 1:].values.reshape(x.shape[1], -1).T,
        n=2**13,
        dists=[stats.uniform(0.2, 0.6), stats.uniform()],
    )
    for kind in "first_order", "total_order":
        np.testing.assert_allclose(
            found[f"h_{kind}"][:, 1:, 1:].values.reshape(2, -1).T,
            getattr(expected, kind),
            # Monte Carlo error on both sides, and the truncation at ten components.
            atol=0.015,
        )
    assert found.h_total_order.sel(depth=0).isnull().all()
    variance = ripple(
        {
            "a": xr.DataArray(np.linspace(0.2, 0.8, 60), dims="a"),
            "b": xr.DataArray(np.linspace(0, 1, 60), dims="b"),
        }
    ).var(["a", "b"], skipna=False)
    np.testing.assert_allclose(
        found.total_order[0],
        found.h_total_order.weighted(variance.fillna(0)).mean(["time", "depth"]),
        # The weights come from a coarse grid.
        atol=0.003,
    )
