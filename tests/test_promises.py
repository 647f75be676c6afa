"""Programs and stores from a release keep working."""

import inspect
import re
import tarfile
from itertools import product

import pytest
import typer
import xarray as xr
from conftest import ROOT
from examples import assert_same
from public_names import MODULES, public

import distgp
from distgp.cli.main import app
from distgp.clusters.config import KINDS
from distgp.jobs import spec
from distgp.methods.registry import METHODS
from distgp.store.root import FORMAT_VERSION


def interface():
    """One line for each name, argument, flag and key."""
    for name, own in public():
        yield name
        built = own in (distgp.Emulator, distgp.Calibration) or "Error" in name or "Warning" in name
        if (inspect.isfunction(own) or inspect.isclass(own)) and not built:
            for place, p in enumerate(inspect.signature(own).parameters.values()):
                where = "" if p.kind == p.KEYWORD_ONLY else f"{place}: "
                yield f"{name}({where}{p.replace(annotation=p.empty)})"
    for name, command in typer.main.get_command(app).commands.items():
        for p in command.params:
            yield f"$ distgp {name} {'/'.join(p.opts + p.secondary_opts)} {p.default!r}"
    for section in (
        spec.Job,
        spec.Reading,
        spec.BasisOptions,
        spec.Validation,
        spec.Prediction,
        *KINDS.values(),
    ):
        yield from (f"[{section.__name__}] {key}" for key in section.model_fields)


def test_the_public_interface_is_the_pinned_one():
    assert set(interface()) == set((ROOT / "tests/signatures.txt").read_text().splitlines())


def test_the_api_page_links_to_everything_public():
    """Building the site checks that each link finds its entry in the reference."""
    text = (ROOT / "docs/api.md").read_text()
    names = dict(public())
    linked = [names[name] for name in re.findall(r"\(api/\w+\.md#([\w.]+)\)", text)]
    missing = [n for n, value in names.items() if not (value in linked or inspect.ismodule(value))]
    assert missing == []
    assert all(f"`{module}`" in text for module in MODULES)


@pytest.mark.parametrize(
    ("version", "method"),
    [
        *product(range(1, FORMAT_VERSION + 1), ["vecchia", "local", "deep"]),
        *product(range(2, FORMAT_VERSION + 1), ["chosen"]),
        *product(range(3, FORMAT_VERSION + 1), ["neural"]),
    ],
)
def test_a_released_store_opens_whole(version, method, tmp_path):
    with tarfile.open(ROOT / f"tests/stores/v{version}-{method}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    emu, expected = distgp.load(tmp_path / "model.zarr"), xr.load_dataset(tmp_path / "expected.nc")
    found = emu.predict(expected)
    expected = expected.drop_vars(emu.inputs)
    if method == "chosen":
        # This sd is 1e-7 of its output, so a BLAS's rounding reaches its fourth digit.
        assert_same(found[["y_sd"]], expected[["y_sd"]], 1e-3)
        found = found.drop_vars("y_sd")
        expected = expected.drop_vars("y_sd")
    assert_same(found, expected, 1e-5)
    assert (found.time.dt.calendar, found.curve.units) == ("noleap", "m")
    assert emu.cross_validate().run.values.tolist() == list(
        range(1, 81 if method == "neural" else 33)
    )
    assert (emu.score().relative_error < 0.8).all()
    assert emu.describe()["method"] in METHODS
