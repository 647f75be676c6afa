"""The short tables that a notebook shows for an emulator or a calibration."""

from collections.abc import Sequence
from typing import NamedTuple

from distgp.emulator.text import input_line, output_lines
from distgp.types import JSON

_MOST_ROWS = 20

# Notebooks drop style sheets from untrusted output, so styles are inline. The classes keep MathJax
# from reading the dollar signs in names.
_TEMPLATE = """\
{% set style = "vertical-align: top; padding: 0.3em 0.7em; white-space: pre-line; text-align:" -%}
{% macro line(cells, tag) -%}
<tr>{% for cell in cells -%}
<{{ tag }} style="{{ style }} {{ 'left' if loop.first else align }}">{{ cell }}</{{ tag }}>
{%- endfor %}</tr>
{% endmacro -%}
<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">
<p><strong>{{ title }}</strong></p>
<table>
{% for header, rows in sections -%}
<tbody>
{{ line(header, "th") }}{% for row in rows[:most] %}{{ line(row, "td") }}{% endfor -%}
{% if rows | length > most %}{{ line(["and %d more" % (rows | length - most)], "td") }}{% endif -%}
</tbody>
{% endfor -%}
</table>
</div>"""


class Section(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def html_table(title: str, sections: Sequence[Section], align: str = "left") -> str:
    """Render an HTML table, with all text escaped.

    ``align`` is for the columns after the first, which holds names.
    """
    from jinja2 import Template

    template = Template(_TEMPLATE, autoescape=True)
    return template.render(title=title, sections=sections, align=align, most=_MOST_ROWS)


def emulator_html(description: JSON) -> str:
    """Render the result of `Emulator.describe` as an HTML table."""
    inputs = [[name, input_line(entry)] for name, entry in description["inputs"].items()]
    outputs = [
        [name, "\n".join(output_lines(entry))] for name, entry in description["outputs"].items()
    ]
    return html_table(
        f"distgp.Emulator: {description['method']}, {description['runs']:,} runs",
        [Section(["input", "values in the runs"], inputs), Section(["output", "model"], outputs)],
    )
