import numpy as np
import pytest
import xarray as xr
from examples import INPUTS, PAPER, wave

import distgp
from distgp.plot.sampling import comparisons
from distgp.plot.verdict import assess


def verdict_of(emu, test=None):
    return assess(emu, comparisons(emu, test), emu.score(test))


@pytest.fixture(scope="module")
def noisy():
    method = distgp.Vecchia(neighbors=50)
    return distgp.fit(wave.runs(1000, noise=0.02), inputs=INPUTS, method=method)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda test: 0, ["Verdict: Trust it"]),
        (
            lambda test: 0.2 * (test.b > 1.7),
            ["Verdict: Use it with care", "Where b is from 1.2", "hold only"],
        ),
        (lambda test: 0.3, ["Verdict: Do not trust it", "far too narrow"]),
    ],
)
def test_the_verdict_says_whether_and_where(noisy, change, expected):
    test = wave.runs(1000, seed=1, noise=0.02)
    text = verdict_of(noisy, test.assign(y=test.y + change(test))).text()
    assert all(part in text for part in expected)


def test_a_weak_category_is_named_alone():
    def runs(seed):
        schemes = np.array(list("pqrstuv"))[np.arange(210) % 7]
        return wave.runs(210, seed=seed, noise=0.02).assign(scheme=("run", schemes))

    emu = distgp.fit(runs(0), inputs=[*INPUTS, "scheme"], method=PAPER)
    test = runs(1)
    text = verdict_of(emu, test.assign(y=test.y + (test.scheme == "r"))).text()
    assert "Where scheme is r, the 95% intervals hold only 0%" in text


def test_the_worst_output_leads_and_a_common_caution_stands_once():
    runs = wave.runs(60)
    runs = runs.assign(level=0 * runs.a + 1, rough=np.sin(13 * runs.a + runs.b), flat=runs.a)
    assessment = verdict_of(distgp.fit(runs, inputs=INPUTS, method=PAPER))
    assert list(assessment.verdicts) == ["rough", "y", "flat", "level"]
    assert assessment.text().count("cross-validation is a rough guide") == 1


def on_grid(*levels):
    spans = (0, 1), (-2, 2), (10, 20)
    axes = [np.linspace(*span, count) for span, count in zip(spans, levels, strict=True)]
    columns = zip(INPUTS, np.meshgrid(*axes), strict=True)
    runs = xr.Dataset({name: ("run", values.ravel()) for name, values in columns})
    return runs.assign(y=wave(runs))


@pytest.mark.parametrize("tested", [False, True])
def test_a_design_that_cannot_be_validated_is_never_trusted(tested):
    emu = distgp.fit(on_grid(12, 9, 3), inputs=INPUTS)
    text = verdict_of(emu, wave.runs(300, seed=1) if tested else None).text()
    assert "Trust it" not in text
    assert "leaves parts of the box untested" in text


def test_test_runs_on_the_levels_of_a_grid_earn_no_trust():
    runs = on_grid(8, 8, 6)
    tested = np.random.default_rng(0).random(384) < 0.15
    emu = distgp.fit(runs.isel(run=~tested), inputs=INPUTS)
    text = verdict_of(emu, runs.isel(run=tested)).text()
    assert "Trust it" not in text
    assert "may share levels" in text


@pytest.mark.filterwarnings("ignore::distgp.DistGPWarning")
def test_marks_of_failure_do_not_pass_for_noise():
    runs = wave.runs(250)
    runs["y"] = (runs.y + 20).where(np.arange(250) % 17 > 0, -1)
    emu = distgp.fit(runs, inputs=INPUTS)
    text = verdict_of(emu).text()
    assert "Verdict: Do not trust it" in text
    assert "exactly -1 in 15 runs" in emu.diagnose().message[0]
    assert "own noise" not in text


def test_a_rough_score_of_a_coarse_grid_gets_no_benefit_of_the_doubt():
    emu = distgp.fit(on_grid(12, 9, 3), inputs=INPUTS, method=PAPER)
    compared = comparisons(emu, None)
    scores = emu.score().assign(coverage=("output", [1.0]), new_point_rmse=lambda s: s.rmse)
    for error, heading in (0.3, "Use it with care"), (0.4, "Do not trust it"):
        assessment = assess(emu, compared, scores.assign(relative_error=("output", [error])))
        assert assessment.worst.heading == heading
        assert "wider than they need be" not in assessment.text()


def test_training_runs_do_not_pass_for_a_test(noisy):
    again = xr.concat([wave.runs(1000, noise=0.02).head(100), wave.runs(300, seed=1)], "run")
    with pytest.warns(distgp.DistGPWarning, match="25% of the test runs .* was fitted to"):
        text = verdict_of(noisy, again).text()
    assert "Verdict: Use it with care" in text
    assert "25% of the test runs are training runs" in text


def test_new_replicates_are_a_test(noisy):
    runs = wave.runs(1000, noise=0.02)
    replicates = runs.assign(y=wave(runs) + np.random.default_rng(7).normal(0, 0.02, 1000))
    assert "training runs" not in verdict_of(noisy, replicates).text()


@pytest.mark.parametrize(
    ("transforms", "expected"),
    [(None, "takes 'c' for a count"), ({"c": "none"}, "leaves parts of the box untested")],
)
def test_a_grid_on_whole_numbers_says_what_it_assumes(transforms, expected):
    runs = on_grid(8, 8, 4)
    runs["c"] = 1 + np.round((runs.c - 10) * 0.3)
    emu = distgp.fit(runs, inputs=INPUTS, method=PAPER, transforms=transforms)
    text = " ".join(verdict_of(emu).text().split())
    assert expected in text
    assert ("between the levels of 'a', 'b' would go unseen" in text) == (transforms is None)
    assert ("few_levels" in emu.diagnose().kind.values) == (transforms is not None)
