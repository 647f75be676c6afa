import json
import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from examples import PAPER, ripple, wave
from scipy import stats
from scipy.special import logit

import distgp
from distgp import Basis
from distgp.calibration.density import Density
from distgp.calibration.problem import set_up
from distgp.cli.main import run
from distgp.errors import DataError, OptionError
from distgp.testing import ball_drop


@pytest.fixture(scope="module")
def ball():
    return distgp.fit(ball_drop.runs(40), inputs=["R", "C"], method=PAPER, basis=Basis(rank=2))


def drops(seed=0, drag=0.1, distance=(5.0, 10.0, 15.0, 20.0)):
    radius = xr.DataArray([0.05, 0.1, 0.15, 0.2, 0.25], dims="ball")
    truth = ball_drop({"R": radius, "C": drag}).interp(distance=list(distance))
    return xr.Dataset(
        {"R": radius, "time": truth + np.random.default_rng(seed).normal(0, 0.1, truth.shape)}
    )


def dense_density(emu, observed, drag, sd):
    """With every covariance between measurements written out."""
    field, value = emu._state.outputs[0], 0.0
    weights = np.array([np.interp(observed.distance, np.arange(1, 26), own) for own in np.eye(25)])
    modes = field.scale * np.concatenate([field.patterns, field.spare]) @ weights
    for ball in range(observed.sizes["ball"]):
        point = np.array([observed.R[ball], drag])
        mean, variance, noise = emu._predictor.moments(field, point)
        spread = np.sqrt(variance + noise)
        inner = field.residual.copy()
        inner[:2, :2] += field.correlation * np.outer(spread, spread)
        rest = field.scale**2 * field.rest @ weights
        covariance = modes.T @ inner @ modes + np.diag(
            rest + np.broadcast_to(sd, observed.time.shape)[ball] ** 2
        )
        gap, kept = (
            observed.time[ball].values - field.centre @ weights - mean @ modes[:2],
            observed.time[ball].notnull(),
        )
        value += stats.multivariate_normal(cov=covariance[kept][:, kept]).logpdf(gap[kept])
    return value


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("count", [2, 40])
def test_the_reduced_likelihood_equals_the_dense_one(ball, known, count):
    observed = drops(distance=np.linspace(1.5, 24, count))
    observed.time[1, 0] = np.nan
    sd = 0.002 * (1 + np.random.default_rng(0).random(observed.time.shape))
    given = observed.assign(time_sd=(observed.time.dims, sd)) if known else observed
    setup = set_up(ball._state, given, "C", None, None, "refuse")
    density = Density(setup.problem)
    found = []
    expected = []
    for state in np.array([[0.0, -6], [-2, -5], [3, -2]]):
        values = setup.physical(state)
        found.append(density.log_likelihood(state[None])[0])
        expected.append(
            dense_density(ball, observed, values["C"], sd if known else values["time_sd"])
        )
    np.testing.assert_allclose(np.diff(found), np.diff(expected), rtol=1e-5)


@pytest.mark.parametrize("prior", [None, stats.norm(0.09, 0.002)])
def test_the_posterior_and_its_mode_match_quadrature(ball, prior):
    observed, grid = drops().assign(time_sd=0.1), np.linspace(0.085, 0.115, 101)
    density = np.array([dense_density(ball, observed, drag, 0.1) for drag in grid])
    density += prior.logpdf(grid) if prior else 0
    weights = np.exp(density - density.max())
    options = {"parameters": "C", "priors": {"C": prior} if prior else None}
    draws = distgp.calibrate(ball, observed, draws=2000, **options).trace.posterior.C.values.ravel()
    cdf = (np.cumsum(weights) - weights / 2) / weights.sum()
    # Chance exceeds this once in a hundred for 4,000 independent draws.
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).statistic < 0.025
    mode = distgp.calibrate_map(ball, observed, **options).trace.posterior.C.item()
    # Within a step of the grid.
    assert mode == pytest.approx(grid[np.argmax(density)], abs=2e-4)


def test_the_noise_is_sampled_as_quadrature_says(ball):
    observed, prior = drops(), stats.expon(scale=0.05)
    fit = distgp.calibrate(ball, observed, parameters="C", priors={"time_sd": prior}, draws=2000)
    drags, sds = np.linspace(0.092, 0.108, 17), np.linspace(0.04, 0.2, 33)
    setup = fit._setup
    low, high = setup.bounds[0]
    grid = np.meshgrid(
        logit((drags - low) / (high - low)), np.log(sds / setup.units), indexing="ij"
    )
    density = Density(setup.problem).log_likelihood(np.reshape(grid, (2, -1)).T).reshape(17, 33)
    density += prior.logpdf(sds)
    expected = np.average(sds, weights=np.exp(density).sum(axis=0))
    # About four standard errors of the chains' mean.
    assert fit.trace.posterior.time_sd.mean() == pytest.approx(expected, rel=0.01)


def test_arviz_summarises_the_trace_and_agrees(ball):
    with warnings.catch_warnings(action="ignore"):
        import arviz

        fit = distgp.calibrate(ball, drops(), parameters=["C"])
        trace = arviz.from_datatree(fit.trace) if arviz.__version__ < "1" else fit.trace
        table = arviz.summary(fit.trace.posterior.to_dataset(), round_to="none")
        assert table.equals(arviz.summary(trace, round_to="none"))
    own = fit.summary().to_dataframe()
    np.testing.assert_allclose(own["mean"], table["mean"].astype(float))
    np.testing.assert_allclose(own.r_hat, table.r_hat.astype(float), rtol=1e-6)
    np.testing.assert_allclose(own.ess, table.ess_bulk.astype(float), rtol=1e-6)


def test_a_discrepancy_mends_a_biased_simulator(ball):
    def reality(radius):
        truth = ball_drop({"R": radius, "C": 0.1})
        return truth + (1 - 3 * radius) * (1 - 0.08 * truth.distance)

    radius, new = (xr.DataArray(np.linspace(0.05, 0.25, n), dims="ball") for n in (8, 30))
    observed = xr.Dataset(
        {"R": radius, "time": reality(radius) + np.random.default_rng(0).normal(0, 0.03, (8, 25))}
    )
    fit = distgp.calibrate(ball, observed, parameters="C", discrepancy="linear")
    mended, bare = (
        fit.predict({"R": new}, discrepancy=flag, noise=False) for flag in (True, False)
    )
    assert distgp.scores.rmse(reality(new), mended.time) < 0.1 * distgp.scores.rmse(
        reality(new), bare.time
    )
    assert distgp.scores.coverage(reality(new), mended.time, mended.time_sd) > 0.85
    # The 200 measurements fix their sd to 5%, and the emulator's error takes a share of it.
    assert fit.trace.posterior.time_sd.mean() == pytest.approx(0.03, rel=0.2)
    density, smoother = Density(fit._setup.problem), fit._setup.smoothers[0]
    expected = smoother.predict(density.residual_weights(np.array([0.3, -3])), smoother.x)
    density.log_likelihood(np.array([[0.3, -3]]))
    np.testing.assert_allclose(density._bias.T, expected, rtol=1e-5)
    own = xr.concat([1 + 0 * observed.distance, observed.distance], "function")
    given = distgp.calibrate_map(ball, observed, parameters="C", discrepancy={"time": own})
    assert distgp.scores.rmse(reality(new), given.predict({"R": new}).time) < 0.05


def test_a_table_of_measurements_is_the_same_as_a_grid(ball, tmp_path):
    drops().to_dataframe().reset_index().sample(frac=1, random_state=0).to_csv(
        tmp_path / "o.csv", index=False
    )
    first, second = (
        distgp.calibrate_map(ball, o, parameters="C").summary()
        for o in (drops(), tmp_path / "o.csv")
    )
    # The rows are summed in another order, so the optimiser may stop at another step.
    xr.testing.assert_allclose(first, second, rtol=1e-3)


def test_measurements_outside_the_runs_are_named_and_can_be_dropped(ball):
    observed = drops().assign_coords(distance=[5, 10, 15, 31.5])
    observed.R[0] = 0.9
    with pytest.raises(
        DataError,
        match=r"8 of the 20.*'R' \(.*at 0.9; 'distance' \(1.0 to 25.0\) at 31.5.*outside='drop'",
    ):
        distgp.calibrate(ball, observed, parameters="C")
    with pytest.warns(distgp.DistGPWarning, match="Left out 8"):
        dropped = distgp.calibrate_map(ball, observed, parameters="C", outside="drop")
    expected = distgp.calibrate_map(
        ball, drops().isel(ball=slice(1, None), distance=slice(3)), parameters="C"
    )
    xr.testing.assert_allclose(dropped.summary(), expected.summary())


def test_stations_and_dates_in_a_stored_masked_field(small_blocks, tmp_path):
    dates = np.datetime64("2020-01-01") + np.arange(6).astype("m8[D]")
    emu = distgp.fit(
        ripple.runs(80).assign_coords(time=dates),
        inputs=["a", "b"],
        method=PAPER,
        basis=Basis(rank=6),
        store=tmp_path / "m",
    )
    places = {
        "time": xr.DataArray([1.5, 2, 3.25, 5], dims="n"),
        "depth": xr.DataArray([0.2, 0.9, 0.55, 1], dims="n"),
    }
    observed = {
        "h": ripple({"a": 0.3, "b": 0.6}).interp(places).values,
        "h_sd": 0.01,
        "depth": places["depth"].values,
    }
    observed["time"] = ["2020-01-02T12:00", "2020-01-03", "2020-01-04T06:00", "2020-01-06"]
    with dask.config.set({"distgp.cache-size": "1MB"}):
        fit = distgp.calibrate_map(emu, observed, parameters=["a", "b"])
    # The stated sd of the measurements, which also covers the truncation at six components.
    np.testing.assert_allclose(fit.summary()["mean"], [0.3, 0.6], atol=0.01)
    assert fit.predict().h.isnull().sum() == 1
    with pytest.raises(DataError, match="masked cells"):
        distgp.calibrate(emu, observed | {"time": "2020-01-01T03:00"}, parameters=["a", "b"])


def test_chains_are_tasks_with_the_same_draws_anywhere(client, emu):
    observed = xr.Dataset(
        {"b": ("n", [-1.0, 0.0, 1.5]), "c": ("n", [11.0, 19.0, 15.0]), "y_sd": 0.01}
    )
    observed["y"] = wave(observed.assign(a=0.4))
    found = distgp.calibrate(emu, observed, parameters="a", draws=300).trace
    with dask.config.set(scheduler="threads"):
        assert found.identical(distgp.calibrate(emu, observed, parameters="a", draws=300).trace)
    # The stated sd of the measurements. They are exact, so the posterior centres on the truth.
    assert found.posterior.a.mean() == pytest.approx(0.4, abs=0.01)


@pytest.mark.filterwarnings("ignore:The best parameters do not match")
def test_warnings_name_poor_mixing_and_a_pressed_bound(ball):
    with pytest.warns(distgp.DistGPWarning, match="mix poorly in '.*R-hat.*effective sample size"):
        distgp.calibrate(ball, drops(), parameters="C", draws=10, burn=0, thin=1)
    with pytest.warns(distgp.DistGPWarning, match="'C' presses on the upper bound"):
        distgp.calibrate(ball, drops(drag=0.17).assign(time_sd=0.1), parameters="C")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda o: o, {"parameters": "c"}, "Did you mean 'C'"),
        (lambda o: o.drop_vars("R"), {}, "Input 'R' is not in"),
        (lambda o: o.rename(time="Time"), {}, "Did you mean 'Time'"),
        (lambda o: o.drop_vars("distance"), {}, "does not say where along 'distance'"),
        (lambda o: o.assign(time_sd=0), {}, "must be positive"),
        (lambda o: o, {"priors": {"C": stats.uniform(5, 1)}}, "no weight"),
        (lambda o: o, {"priors": {"C": (0, 1)}}, "frozen"),
        (lambda o: o, {"priors": {"R": stats.norm()}}, "not estimated"),
        (lambda o: o, {"discrepancy": "cubic"}, "Choose from"),
    ],
)
def test_mistakes(ball, change, options, message):
    with pytest.raises((DataError, OptionError), match=message):
        distgp.calibrate(ball, change(drops()), **{"parameters": "C"} | options)


def test_implausibility_by_hand_and_lazily(ball, no_compute):
    observed, candidates = (
        drops().assign(time_sd=0.1),
        xr.Dataset(coords={"C": np.linspace(0.06, 0.14, 81)}),
    )
    predicted = ball.predict(candidates.assign(R=observed.R)).sel(distance=observed.distance)
    expected = abs(predicted.time - observed.time) / np.sqrt(
        predicted.time_sd**2 + 0.1**2 + 0.05**2
    )
    found = distgp.history_match(ball, observed, candidates, model_sd=0.05)
    np.testing.assert_allclose(found.implausibility, expected.max(["ball", "distance"]), rtol=1e-5)
    assert found.plausible.sel(C=0.1, method="nearest")
    assert found.plausible.mean() < 0.3
    many = {"C": np.linspace(0.06, 0.14, 2_000_000)}
    with no_compute():
        lazy = distgp.history_match(ball, observed, many)
    assert lazy.implausibility.chunks
    with pytest.raises(DataError, match="'time_sd'"):
        distgp.history_match(ball, drops(), candidates)


def test_the_commands(ball, emu, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ball.save("m.zarr")
    drops().to_netcdf("o.nc")
    for name in "t.nc", "t.zarr", "t.csv":
        assert (
            run(f"calibrate m.zarr o.nc --parameters C --draws 200 --json -o {name}".split()) == 0
        )
        # The noise in the 20 measurements moves the posterior off the true drag.
        assert json.loads(capsys.readouterr().out)["C"]["mean"] == pytest.approx(0.1, abs=0.004)
    with xr.open_datatree("t.nc") as tree:
        assert tree.posterior.C.shape == (4, 200)
    assert run(["calibrate", "m.zarr", "o.nc", "--parameters", "C", "--map"]) == 0
    assert run(["sensitivity", "m.zarr", "-o", "s.nc"]) == 0
    assert "total_order" in capsys.readouterr().out
    assert xr.load_dataset("s.nc").time_first_order.shape == (2, 25)


@pytest.mark.parametrize("sd", [{}, {"time_sd": 0.1}])
def test_a_measurement_that_nothing_reaches_is_named(ball, sd):
    observed = drops().assign(sd)
    observed.time.values[0, 1] = -777
    with pytest.warns(distgp.DistGPWarning) as caught:
        distgp.calibrate_map(ball, observed, parameters="C", starts=2)
    assert any("do not match" in str(w.message) and "-777" in str(w.message) for w in caught)


def test_a_mode_at_the_bound_of_an_idle_parameter_gives_no_warning():
    runs = ball_drop.runs(60).assign(idle=("run", np.random.default_rng(0).random(60)))
    emu = distgp.fit(runs, inputs=["R", "C", "idle"], basis=Basis(rank=3))
    priors = {"idle": stats.expon(scale=0.3)}
    mode = distgp.calibrate_map(emu, drops(), parameters=["C", "idle"], priors=priors, starts=2)
    assert mode.trace.posterior.idle < runs.idle.min() + 0.01
