"""Findings about the runs and the design. Every warning that a test does not expect fails it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from designs import DESIGNS, crossed, grid, hypercube
from examples import INPUTS, PAPER, ripple, wave

import distgp
from distgp import DistGPWarning

FAULTS = ["contradicted_runs", "failure_value", "wild_input"]


def smooth(x):
    return np.cos(3 * x[:, 0] + x[:, 1]) + 2 * x[:, -1] ** 2


def table(x, y):
    columns = {f"x{j}": ("run", column) for j, column in enumerate(x.T)}
    labels = [f"case-{i:03}" for i in range(len(x))]
    return xr.Dataset(columns | {"y": ("run", y)}, {"run": labels})


def fit(x, y, **options):
    return distgp.fit(table(x, y), inputs=[f"x{j}" for j in range(x.shape[1])], **options)


def finding(emu, kind):
    (row,) = emu.diagnose().query("kind == @kind").itertuples()
    return row


@pytest.fixture
def x():
    return hypercube(np.random.default_rng(3), 150, 3)


def test_a_sound_hypercube_has_only_its_design(emu):
    found = emu.diagnose()
    assert list(found) == ["output", "kind", "severity", "message"]
    assert found[["output", "kind", "severity"]].values.tolist() == [["", "design", "note"]]
    assert "leave-one-out" in found.message[0]


SOUND = {
    "noisy": lambda f, rng: f + rng.normal(0, 0.3, len(f)),
    "kinked": lambda f, rng: np.maximum(f - 1, 0),
    "jump": lambda f, rng: f + 4 * (f > 1.5),
    "lognormal": lambda f, rng: np.exp(3 * f),
    "heavy noise": lambda f, rng: f + 0.2 * rng.standard_t(3, len(f)),
    "counts": lambda f, rng: rng.poisson(np.exp(f)).astype(float),
    "signs": lambda f, rng: np.sign(f - 0.5),
    "clipped": lambda f, rng: np.clip(f, -1, 1),
}


@pytest.mark.parametrize("kind", SOUND)
def test_a_sound_output_raises_no_alarm(x, kind):
    emu = fit(x, SOUND[kind](smooth(x), np.random.default_rng(0)))
    assert not emu.diagnose().kind.isin(FAULTS).any()


@pytest.mark.filterwarnings("ignore:The inputs explain little")
class TestFaults:
    def test_contradicted_runs_are_named_by_label(self, x):
        y = smooth(x)
        y[[8, 77, 120]] += [45, -60, 52]
        x[2, 0] = np.nan
        with (
            pytest.warns(DistGPWarning, match="1 of 150"),
            pytest.warns(DistGPWarning, match="In 3 runs, 'y' is far from"),
        ):
            row = finding(fit(x, y), "contradicted_runs")
        assert (row.Index, row.output, row.severity) == (0, "y", "serious")
        assert all(f"case-{i:03}" in row.message for i in (8, 77, 120))

    def test_a_wrong_value_inside_the_span_is_found_by_the_model(self):
        x = hypercube(np.random.default_rng(1), 200, 2)
        y = smooth(x)
        run = np.argmin(np.abs(x - 0.45).sum(axis=1))
        y[run] += 1.5
        row = finding(fit(x, y), "contradicted_runs")
        assert "In 1 run," in row.message
        assert f"case-{run:03}" in row.message

    def test_a_wrong_field_is_named(self):
        runs = ripple.runs(80)
        runs.h[[12, 55]] += 200
        with pytest.warns(DistGPWarning, match="In 2 runs, 'h'.*(12, 55|55, 12)"):
            distgp.fit(runs, inputs=["a", "b"], basis=distgp.Basis(rank=3))

    @pytest.mark.filterwarnings("ignore:The largest magnitude")
    @pytest.mark.parametrize(("mark", "step"), [(-1, 13), (0, 7), (-9999, 9), (-9999, 500)])
    def test_a_value_that_marks_failures(self, x, mark, step):
        failed = np.arange(150) % step == 4
        with pytest.warns(DistGPWarning, match=f"exactly {mark} in {failed.sum()} run.*case-004"):
            emu = fit(x, np.where(failed, mark, 12 + smooth(x)))
        assert emu.diagnose().kind.isin(FAULTS).sum() == 1
        # A small value may be a real one of an input.
        option = mark if mark == -9999 else f'{{"y": {mark}}}'
        assert f"File(path, missing={option})" in finding(emu, "failure_value").message

    def test_a_plateau_beyond_a_jump_is_not_serious(self, x):
        emu = fit(x, np.where(x[:, 1] > 0.8, 0, 12 + smooth(x)))
        assert finding(emu, "failure_value").severity == "warning"

    @pytest.mark.parametrize(("value", "count"), [(1e30, 1), (-999, 40), (3e7, 2)])
    def test_a_wild_input(self, x, value, count):
        y = smooth(x)
        x[31 : 31 + count, 1] = value
        with pytest.warns(DistGPWarning, match="input 'x1' reaches.*case-031"):
            emu = fit(x, y)
        assert set(emu.diagnose().kind) == {"wild_input", "design"}
        offered = finding(emu, "wild_input").message.split("--read missing=")[1].split(";")[0]
        assert float(offered) == value

    @pytest.mark.filterwarnings("ignore:The largest magnitude")
    def test_faults_outside_the_sample_of_a_stored_archive(
        self, small_blocks, monkeypatch, tmp_path
    ):
        monkeypatch.setattr(distgp.Vecchia, "sample_size", lambda self: 100)
        x = hypercube(np.random.default_rng(0), 900, 3)
        y = smooth(x)
        y[611] = -9999
        x[345, 1] = 1e20
        method = distgp.Vecchia(kernel="matern52", geometry="scaled", trend="constant", nugget=1e-4)
        with pytest.warns(DistGPWarning, match="input 'x1' reaches 1e\\+20"):
            emu = fit(x, y, method=method, store=tmp_path / "m.zarr")
        assert "case-345" in finding(emu, "wild_input").message
        assert "case-611" in finding(emu, "failure_value").message

    @pytest.mark.parametrize("refit", [True, False])
    def test_an_update_warns_too(self, x, refit):
        y = 12 + smooth(x)
        y[[110, 125, 140]] = -1
        runs = table(x, y)
        emu = fit(x[:100], y[:100])
        with pytest.warns(DistGPWarning) as said:
            emu.update(runs.isel(run=slice(100, None)), refit=refit)
        assert any("'case-110', 'case-125', 'case-140'" in str(w.message) for w in said)


def test_an_input_that_spans_decades_is_not_wild(x):
    emu = fit(np.column_stack([x[:, :2], 10 ** (6 * x[:, 2])]), smooth(x[:, :2]))
    assert "wild_input" not in set(emu.diagnose().kind)


def half_factorial(rng):
    x = grid(2, 2, 2, 2)
    return np.column_stack([x, x[:, 0] == x[:, 1]])


@pytest.mark.parametrize(
    ("design", "kind", "text"),
    [
        (lambda rng: grid(2, 2, 2, 2), "two_levels", "no curvature"),
        (lambda rng: grid(40, 4), "few_levels", "levels of 'x1'"),
        (lambda rng: crossed(hypercube(rng, 7, 2), np.linspace(0, 1, 20)), "few_sites", "only 7"),
        (DESIGNS["moved together"], "inseparable", "'x1', 'x2' moved together"),
        (DESIGNS["one at a time"], "inseparable", "one at a time"),
        (half_factorial, "inseparable", "'x0' is aliased with the interaction of 'x1' and 'x4'"),
    ],
)
def test_what_a_design_leaves_unknown(design, kind, text):
    x = design(np.random.default_rng(0))
    emu = fit(x, smooth(x))
    assert text in finding(emu, kind).message
    assert "Latin hypercube" in finding(emu, "next_runs").message


def test_noise_is_told_from_too_few_runs(x):
    noisy = fit(x, smooth(x) + np.random.default_rng(0).normal(0, 0.3, 150))
    assert "looks like noise" in finding(noisy, "next_runs").message
    rough = fit(x[:60], np.sin(9 * x[:60, 0]) * np.cos(8 * x[:60, 2]))
    assert "distgp.design.propose" in finding(rough, "next_runs").message


class Linear:
    def fit(self, x, y):
        fitted = Linear()
        fitted.slopes = np.linalg.lstsq(np.insert(x, 0, 1, axis=1), y, rcond=None)[0]
        return fitted

    def predict(self, x):
        return np.insert(x, 0, 1, axis=1) @ self.slopes, np.ones(len(x))


@pytest.mark.parametrize("method", [PAPER, distgp.LocalGP(), Linear()], ids=type)
def test_every_method_is_diagnosed(x, method):
    assert "design" in set(fit(x, smooth(x), method=method).diagnose().kind)


def test_three_runs_and_a_constant_output(x):
    runs = table(x[:3], smooth(x[:3])).assign(z=("run", np.ones(3)))
    assert "design" in set(distgp.fit(runs, inputs=["x0", "x1", "x2"]).diagnose().kind)


def test_a_saved_emulator_has_the_same_findings(tmp_path):
    x = grid(30, 3)
    emu = fit(x, smooth(x))
    emu.save(tmp_path / "m.zarr")
    pd.testing.assert_frame_equal(distgp.load(tmp_path / "m.zarr").diagnose(), emu.diagnose())


@pytest.mark.parametrize("count", [1, 6, 80])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_new_runs_are_checked_against_their_predictions(count, noise):
    emu = distgp.fit(wave.runs(120, noise=noise), inputs=INPUTS)
    new = wave.runs(count, seed=4, noise=noise)
    emu.update(new, refit=False)
    with pytest.warns(DistGPWarning) as said:
        emu.update(new.assign(y=new.y + 8), refit=False)
    assert "contradict the model of 'y'" in str(said[0].message)
    assert "refit=True" in str(said[0].message)


def test_new_fields_are_checked_against_their_predictions():
    emu = distgp.fit(ripple.runs(60), inputs=["a", "b"], basis=distgp.Basis(rank=4))
    new = ripple.runs(20, seed=2)
    emu.update(new, refit=False)
    with pytest.warns(DistGPWarning, match="contradict the model of 'h'"):
        emu.update(new.assign(h=new.h.where(new.depth == 0, -new.h)), refit=False)
