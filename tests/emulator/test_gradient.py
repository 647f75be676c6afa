"""Gradients against differences of the predicted mean."""

import warnings

import numpy as np
import pytest
import xarray as xr

import distgp
from distgp import DeepGP, ExactGP, LocalGP, Vecchia
from distgp.blocks.column import Runs
from distgp.methods.exact.parameters import ExactParameters
from distgp.methods.exact.posterior import Posterior
from distgp.methods.exact.trend import ExactTrend
from distgp.methods.geometry import Geometry

NAMES = ["a", "k"]


def ensemble(count, seed=0):
    rng = np.random.default_rng(seed)
    a = xr.DataArray(rng.uniform(-2, 3, count), dims="run")
    k = xr.DataArray(10 ** rng.uniform(-5, -2, count), dims="run")
    y = np.sin(2 * a) * (1 + 0.3 * np.log(k)) + a + rng.normal(0, 0.01, count)
    return xr.Dataset({"a": a, "k": k, "y": y})


def fit(runs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distgp.DistGPWarning)
        return distgp.fit(runs, **{"inputs": NAMES} | options)


def assert_matches_differences(emu, tolerance):
    points = ensemble(24, seed=1)[NAMES]
    found = emu.gradient(points)
    for name, step in ("a", 1e-4), ("k", 1e-4 * points.k):
        ahead, behind = (
            emu.predict(points.assign({name: points[name] + s})) for s in (step, -step)
        )
        for output in emu.outputs:
            expected = (ahead[output] - behind[output]) / 2e-4
            errors = abs(found[output].sel(input=name) * step / 1e-4 - expected)
            # A point or two may have its neighbours change within the step.
            assert np.nanquantile(errors, 0.9) < tolerance * expected.std()
            assert (errors.isnull() == expected.isnull()).all()


@pytest.mark.parametrize(
    ("method", "count"),
    [
        (ExactGP(), 60),
        (Vecchia(kernel="matern52", geometry="warped_linear", trend="linear", neighbors=20), 300),
        (Vecchia(kernel="matern", geometry="scaled", trend="global", neighbors=20), 300),
        (LocalGP(size=20, candidates=60), 300),
        (LocalGP(size=20, candidates=60, separable=True, scaled=False), 100),
        (DeepGP(layers=3, draws=2, burn=4, chains=1, nugget=1e-3), 30),
        (DeepGP(layers=2, draws=2, burn=2, chains=1, nugget=1e-3), 300),
        (DeepGP(layers=3, draws=2, burn=4, chains=1, nugget=1e-3, mean_map=False), 30),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_method(method, count):
    assert_matches_differences(fit(ensemble(count), method=method, transforms={"y": "none"}), 1e-3)


@pytest.mark.parametrize("structure", ["radial", "product", "anova"])
def test_exact_kernels_with_warps_trends_and_an_idle_input(structure):
    rng = np.random.default_rng(0)
    x = rng.random((40, 3))
    runs = Runs(x, np.sin(x @ [3, 0, 2]), np.arange(40))
    shapes = np.array([[1.0, 0.3, 0.1], [0, 0, 0], [-2, -0.5, 0.1]])
    geometry = Geometry(Geometry.scaled(np.array([3.0, 0, 2])).matrix, shapes)
    p = ExactParameters(geometry, 2.5, 1e-4, structure, np.array([0.3, 1, 0.8]), np.array([2, 1.0]))
    trend = ExactTrend.of(p, runs)
    points = rng.uniform(-0.3, 1.3, (20, 3))
    expected = [
        (trend.value(points + h) - trend.value(points - h)) / 2e-6 for h in 1e-6 * np.eye(3)
    ]
    for model in trend, Posterior(p, runs, np.ones(40)):
        np.testing.assert_allclose(
            model.gradient(points).reshape(points.shape), np.transpose(expected), atol=1e-5
        )


@pytest.fixture(scope="module")
def mixed():
    """So few runs that the spread matters to the means of the transformed outputs."""
    runs = ensemble(20)
    time = xr.DataArray([0.5, 1, np.nan, 2], dims="time")
    curve = np.sin(runs.a * time) + 0.2 * np.log(runs.k) * time
    runs = runs.assign(
        rate=np.exp(runs.y),
        share=1 / (1 + np.exp(-runs.y)),
        curve=curve,
        growth=np.exp(curve),
        flat=0 * runs.a + 2,
    )
    transforms = {"y": "none", "curve": "none", "rate": "log", "growth": "log", "share": (0, 1)}
    return fit(runs.drop_vars("flat"), transforms=transforms), runs


def test_through_transforms_and_a_basis(mixed):
    assert_matches_differences(mixed[0], 1e-3)


def test_lazy_points_and_a_nan_point(mixed, no_compute):
    emu, _ = mixed
    grid = xr.Dataset({"a": ("row", [0, np.nan, 1.0]), "k": ("column", [1e-4, 1e-3])})
    with no_compute():
        lazy = emu.gradient(grid.chunk(row=2))
    found = emu.gradient(grid)
    xr.testing.assert_allclose(lazy.compute(), found)
    assert found.growth.dims == ("row", "column", "input", "time")
    assert found.rate.isnull().all(["column", "input"]).values.tolist() == [False, True, False]


def test_categories_and_constants(mixed):
    runs = mixed[1][["a", "k", "y", "flat"]].assign(kind=("run", ["p", "q"] * 10))
    runs["fixed"] = runs.flat
    found = fit(runs, inputs=["kind", "a", "fixed", "k"]).gradient(runs)
    for output in found.y, found.flat:
        assert output.isnull().any("run").values.tolist() == [True, False, True, False]
    assert (found.flat.sel(input="a") == 0).all()


class Plane:
    def __init__(self, slopes=None):
        self.slopes = slopes

    def fit(self, x, y):
        return type(self)(np.linalg.lstsq(np.column_stack([x, np.ones(len(x))]), y)[0])

    def predict(self, x):
        return x @ self.slopes[:-1] + self.slopes[-1], np.ones(len(x))


class SlopedPlane(Plane):
    def gradient(self, x):
        return np.tile(self.slopes[:-1], (len(x), 1))


def test_a_method_of_the_user_gives_gradients_if_it_can():
    runs = ensemble(30)
    options = {"transforms": {"y": "none"}}
    found = fit(runs.assign(y=3 * runs.a), method=SlopedPlane(), **options).gradient(runs)
    np.testing.assert_allclose(found.y.sel(input="a"), 3)
    with pytest.raises(distgp.DistGPError, match="Plane gives no gradients"):
        fit(runs, method=Plane(), **options).gradient(runs)
