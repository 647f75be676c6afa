import numpy as np
import pytest
import xarray as xr

import distgp

OBSERVED = {"y": 1.0, "y_sd": 0.02}


def waves(bump):
    """The first wave's runs miss a bump, on which the second wave's fall."""
    first = np.linspace(0, 1, 9)
    both = np.append(first, np.linspace(0.53, 0.6, 8))

    def runs(k):
        y = np.exp(k) - 0.75 + bump * np.exp(-(((k - 0.565) / 0.02) ** 2))
        return xr.Dataset({"k": ("run", k), "y": ("run", y)})

    return [distgp.fit(runs(k), inputs="k", method=distgp.ExactGP()) for k in (first, both)]


@pytest.mark.filterwarnings("ignore:The inputs explain little")
def test_later_runs_expose_an_overconfident_wave():
    emulators = waves(bump=1.0)
    expected = "Wave 1 may have ruled out the truth.* 'y' .* 6 of the 8 new runs of wave 2"
    with pytest.warns(distgp.DistGPWarning, match=expected):
        distgp.history_match(emulators, OBSERVED, 100)
    # Beside so large an error of the model, the bump rules nothing out.
    assert distgp.history_match(emulators, OBSERVED, 100, model_sd=1.0).remaining == 1


def test_a_sound_wave_passes():
    match = distgp.history_match(waves(bump=0.0), OBSERVED, {"k": [0.3, np.log(1.75)]})
    assert match.plausible.values.tolist() == [False, True]
