"""A validation report: one HTML file that needs nothing else."""

import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import xarray as xr

from distgp.blocks.tasks import stage
from distgp.emulator.emulator import Emulator
from distgp.emulator.splitting import Groups
from distgp.emulator.summary import scores_source
from distgp.emulator.text import as_text
from distgp.io.location import Location
from distgp.io.writers import write_file
from distgp.plot.report_pictures import output_pictures
from distgp.plot.sampling import comparisons
from distgp.plot.verdict import Assessment, assess

_DRAWN = 12
"""The most outputs that get pictures, worst first."""


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = files("distgp.plot").joinpath("report.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(source)


def write_report(
    emulator: Emulator, held_out: Any, scores: xr.Dataset, where: Location, by: Groups = None
) -> Assessment:
    """Write the validation report, and return its verdicts. ``scores`` are of 95% intervals."""
    compared = comparisons(emulator, held_out, by)
    about = emulator.describe()
    with stage("Drawing"), warnings.catch_warnings(), plt.ioff():
        warnings.filterwarnings("ignore", "Mean of empty slice|Glyph .* missing")
        assessment = assess(emulator, compared, scores, by)
        varying = [name for name in assessment.verdicts if about["outputs"][name]["models"]]
        pictures = {name: output_pictures(emulator, compared[name]) for name in varying[:_DRAWN]}
    page = _template().render(
        assessment=assessment,
        findings=emulator._findings,
        scores=scores.to_dataframe().to_dict("index"),
        source=scores_source(scores),
        about=about,
        pictures=pictures,
        varying=len(varying),
        log=as_text(about, full=True),
    )
    write_file(where, lambda path: Path(path).write_text(page, encoding="utf-8"))
    return assessment
