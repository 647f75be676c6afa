import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import block_diag

import distgp
from distgp.calibration.density import Density
from distgp.calibration.error_covariance import covariance_matrix
from distgp.calibration.problem import set_up
from distgp.cli.options import matrices
from distgp.testing import ball_drop

OBSERVED = xr.DataArray(
    [[1.0, np.nan, 3.0], [4.0, 5.0, 6.0]], {"time": [10, 20, 30]}, ("shot", "time"), "rain"
)
USED = np.array([0, 2, 3, 5])
ROOT = np.random.default_rng(0).normal(size=(6, 6))
FULL = ROOT @ ROOT.T


def test_every_layout_gives_the_same_matrix():
    present = [0, 2, 3, 4, 5]
    labelled = xr.DataArray(
        FULL.reshape(2, 3, 2, 3), {"time": [10, 20, 30]}, ("shot", "time", "shot2", "time2")
    )
    shuffled = labelled.isel(time=[2, 0, 1], time2=[2, 0, 1])
    for matrix in (
        FULL,
        FULL.reshape(2, 3, 2, 3),
        FULL[np.ix_(present, present)],
        shuffled.transpose("time", "time2", "shot", "shot2"),
    ):
        np.testing.assert_allclose(covariance_matrix(matrix, OBSERVED, USED), FULL[USED][:, USED])


def test_errors_are_independent_along_dimensions_that_the_matrix_lacks():
    matrix = xr.DataArray(FULL[:3, :3], dims=("time", "other"))
    expected = np.kron(np.eye(2), FULL[:3, :3])[USED][:, USED]
    np.testing.assert_allclose(covariance_matrix(matrix, OBSERVED, USED), expected)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(4), "6, or 5 without the gaps"),
        (np.linalg.cholesky(FULL), "not symmetric"),
        (2 * np.eye(6) - 1, "negative variance"),
        (FULL * np.nan, "NaN"),
        ("wide", "matrix of numbers"),
        (xr.DataArray(np.ones(3), dims="time"), "twin"),
        (xr.DataArray(np.eye(3), {"time": [1, 2, 3]}, ("time", "b")), "each label"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(matrix, message):
    with pytest.raises(distgp.DistGPError, match=message):
        covariance_matrix(matrix, OBSERVED, USED)


@pytest.fixture(scope="module")
def emu():
    runs = ball_drop.runs(30)
    runs = runs.assign(growth=np.exp(runs.time / 4), last=runs.time.isel(distance=-1, drop=True))
    transforms = {"time": "none", "last": "none", "growth": "log"}
    method = distgp.ExactGP(kernel="matern52", geometry="scaled", trend="constant")
    options = {"method": method, "basis": distgp.Basis(rank=2), "transforms": transforms}
    return distgp.fit(runs, inputs=["R", "C"], **options)


def drops(name):
    radius = xr.DataArray([0.06, 0.1, 0.2], dims="ball")
    time = ball_drop({"R": radius, "C": 0.1}).sel(distance=[3, 8, 9, 20, 25])
    values = {"time": time, "growth": np.exp(time / 4), "last": time.isel(distance=-1, drop=True)}
    return xr.Dataset({"R": radius, name: values[name].transpose("ball", ...)})


def predicted(emu, observed, name, drag):
    """The mean and the covariance of the emulator at the measurements, written out."""
    output = emu._state.outputs[emu.outputs.index(name)]
    points = observed[["R"]].assign(C=drag)
    found = emu.predict(points)
    if not output.dims:
        return found[name].values, np.diag(found[f"{name}_sd"].values ** 2)
    cells = observed.distance.values.astype(int) - 1
    modes = output.scale * np.concatenate([output.patterns, output.spare])[:, cells]
    blocks = []
    for radius in observed.R.values:
        _, variance, noise = emu._predictor.moments(output, np.array([radius, drag]))
        inner = output.residual.copy()
        inner[:2, :2] += output.correlation * np.sqrt(np.outer(*[variance + noise] * 2))
        blocks.append(modes.T @ inner @ modes + np.diag(output.scale**2 * output.rest[cells]))
    covariance = block_diag(*blocks)
    sd = found[f"{name}_sd"].values[:, cells].ravel() / np.sqrt(covariance.diagonal())
    return found[name].values[:, cells].ravel(), covariance * np.outer(sd, sd)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ["time", "last", "growth"])
def test_the_likelihood_equals_the_dense_one(emu, name, shared):
    observed = drops(name).assign({f"{name}_sd": 0.003})
    count = observed[name].size
    matrix = 1e-4 * 0.8 ** abs(np.arange(count) - np.arange(count)[:, None])
    if not shared:
        matrix *= np.kron(np.eye(3), np.ones((count // 3,) * 2))
    setup = set_up(emu._state, observed, "C", None, None, "refuse", {name: matrix})
    states = np.array([[0.0, 0], [-0.3, 0], [0.5, 0]])
    expected = []
    for drag in setup.physical(states)["C"]:
        mean, covariance = predicted(emu, observed, name, drag)
        normal = stats.multivariate_normal(mean, covariance + matrix + 0.003**2 * np.eye(count))
        expected.append(normal.logpdf(observed[name].values.ravel()))
    found, residuals = Density(setup.problem).evaluate(states)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), rtol=1e-3)
    if name == "last":
        gaps = observed[name].values - mean
        assert residuals[-1] @ residuals[-1] == pytest.approx(
            gaps @ np.linalg.solve(normal.cov, gaps)
        )


def test_a_shared_error_does_not_average_out(emu):
    observed = drops("time").assign(time_sd=0.02)
    along = xr.DataArray(np.full((5, 5), 0.1), dims=("distance", "other"))
    options = {"parameters": "C", "draws": 200}
    alone = distgp.calibrate(emu, observed, **options)
    shared = distgp.calibrate(emu, observed, error_covariance={"time": along}, **options)
    assert shared.summary().sd.item() > 1.3 * alone.summary().sd.item()
    assert shared.predict({"R": 0.1}).time_sd.min() > np.sqrt(0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_covariance": np.eye(15)}, "must map outputs"),
        ({"error_covariance": {"Time": np.eye(15)}}, "Did you mean 'time'"),
        ({"error_covariance": {"last": np.ones((3, 3))}}, "singular.*'last_sd'"),
        ({"error_covariance": {"last": 1 + np.eye(3)}, "discrepancy": "constant"}, "Drop it"),
    ],
)
def test_mistakes(emu, options, message):
    with pytest.raises(distgp.DistGPError, match=message):
        distgp.calibrate(
            emu, drops("time").assign(last=drops("last")["last"]), parameters="C", **options
        )


@pytest.mark.parametrize("text", ["1,0.5\n0.5,2\n", "1;0,5\r\n0,5;2", '"1","0.5"\n"0.5","2"'])
def test_a_matrix_as_spreadsheets_save_it(text, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    assert matrices([f"rain={tmp_path}/m.csv"])["rain"].tolist() == [[1, 0.5], [0.5, 2]]
