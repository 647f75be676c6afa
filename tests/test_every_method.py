"""Every method, with scalar and field outputs, through everything that an emulator can do."""

import numpy as np
import pytest
import xarray as xr
from examples import assert_same, ripple

import distgp

METHODS = {
    "exact": distgp.ExactGP(),
    "vecchia": distgp.Vecchia(),
    "local": distgp.LocalGP(size=20, candidates=40, stages=2, smooth=True),
    "deep": distgp.DeepGP(layers=2, draws=3, burn=300, thin=10),
    "neural": distgp.NeuralGP(effort=0.1),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*mix poorly")


def ensemble(count, seed, outputs):
    runs = ripple.runs(count, seed=seed)
    return runs.assign(level=np.exp(runs.a) + 2 * runs.b**2 + runs.b)[["a", "b", *outputs]]


@pytest.mark.parametrize("output", ["level", "h"])
@pytest.mark.parametrize("method", METHODS)
def test_the_whole_round(method, output, tmp_path):
    count = 400 if method == "neural" else 50
    runs, test = ensemble(count, 0, [output]), ensemble(40, 1, [output])
    emu = distgp.fit(runs, inputs=["a", "b"], method=METHODS[method], basis=distgp.Basis(rank=4))
    predicted = emu.predict(test)
    limit = 0.2 if output == "h" else 0.01  # Four components leave out 0.18 of the field.
    assert emu.score(test).relative_error < limit
    assert emu.score().relative_error < limit

    # The tolerance is over three standard errors of an sd from 900 draws.
    draws = emu.sample(test.isel(run=slice(5)), draws=900)[output]
    assert (
        draws.std("draw", skipna=False) / predicted[f"{output}_sd"][:5]
    ).median() == pytest.approx(1, abs=0.08)

    emu.save(tmp_path / "m")
    emu = distgp.load(tmp_path / "m")
    assert_same(emu.predict(test), predicted)

    new = distgp.design.propose(emu, 6, criterion="alc", candidates=100)
    simulated = xr.Dataset({"h": ripple(new), "level": np.exp(new.a) + 2 * new.b**2 + new.b})
    for refit in False, True:
        longer = emu.update(new.merge(simulated), refit=refit)
        assert longer.describe()["runs"] == count + 6
        with pytest.warns(distgp.DistGPWarning, match="runs that the emulator was fitted to"):
            after = longer.score(new.merge(simulated)).rmse
        assert after < emu.score(new.merge(simulated)).rmse

    observed = test.sel(run=np.argmin(abs(test.b.values - 0.5))).assign({f"{output}_sd": 0.05})
    fit = distgp.calibrate(emu, observed.drop_vars("b"), parameters="b", draws=60, thin=2, chains=2)
    # The error of the mean of 120 correlated draws, which has been under 0.002.
    assert fit.summary()["mean"].item() == pytest.approx(observed.b.item(), abs=0.02)
    assert distgp.scores.rmse(observed[output], fit.predict(observed[["a"]])[output]) < 0.1
    assert distgp.sobol(emu, n=64).total_order.min() > 0.05
