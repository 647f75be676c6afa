"""Which columns are outputs when the user names none."""

import numpy as np
import pandas as pd
import pytest

import distgp
from distgp.encoding.schema import find_schema
from distgp.errors import DataError
from distgp.io.sources import open_source

RNG = np.random.default_rng(4)
RUNS = pd.DataFrame({"k": RNG.random(30), "drag": RNG.random(30)})
COUNT = np.arange(30)


def outputs(runs, named=None):
    return list(find_schema(open_source(runs), ["k"], named, None).outputs)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Versuch", COUNT),
        ("Versuch", COUNT + 501.0),
        ("Versuch", COUNT[::-1]),
        ("Versuch", RNG.permutation(33)[:30]),
        ("Versuch", np.delete(np.arange(33), [4, 9, 20])),
        ("Versuch", COUNT % 10),
        ("slurm_id", RNG.integers(10**6, 10**7, 30)),
        ("interface", ["SOLVER_2"] * 30),
        ("folder", [f"workdir.{i}" for i in COUNT]),
        ("started", [f"2031-03-{i + 1:02}" for i in COUNT]),
    ],
)
def test_a_counter_or_a_name_is_no_output(name, values):
    runs = RUNS.assign(**{name: values})
    assert outputs(runs) == ["drag"]
    if runs[name].dtype.kind != "f":  # Lazy floats are not read before the memory is checked.
        assert outputs(runs.to_xarray().chunk(7)) == ["drag"]


@pytest.mark.parametrize(
    "values", [RNG.poisson(9, 30), RNG.permutation(5000)[:30], COUNT**2, COUNT // 3, COUNT + 0.5]
)
def test_results_that_are_whole_or_in_order_stay(values):
    assert outputs(RUNS.assign(cases=values)) == ["drag", "cases"]


def test_a_counter_is_an_output_if_it_is_named_or_alone():
    assert outputs(RUNS.assign(step=COUNT), ["step"]) == ["step"]
    assert outputs(RUNS.assign(drag=COUNT)) == ["drag"]


def test_text_that_may_be_an_input_is_named():
    with pytest.warns(distgp.DistGPWarning, match="'scheme'.*inputs"):
        assert outputs(RUNS.assign(scheme=["upwind", "central"] * 15)) == ["drag"]


@pytest.mark.parametrize(
    "values", [["crashed", *map(str, COUNT[1:])], [f"({i}.5)" for i in COUNT], ["3 m2"] * 30]
)
def test_badly_written_numbers_are_not_taken_for_names(values):
    with pytest.raises(DataError, match="'lift'.*holds text"):
        outputs(RUNS.assign(lift=values))
