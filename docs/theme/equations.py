"""A MkDocs hook that turns LaTeX into MathML, which browsers draw without a script."""

import html
import logging
import re

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.equations")

# pymdownx.arithmatex marks the equations, in pages and in docstrings alike.
EQUATION = re.compile(r'<(?P<tag>span|div) class="arithmatex">(?P<latex>.*?)</(?P=tag)>', re.DOTALL)
COMMAND = re.compile(r"\\[A-Za-z]+")


def on_page_content(content: str, page: Page, **_: object) -> str:
    def render(equation: re.Match[str]) -> str:
        tag = equation["tag"]
        latex = html.unescape(equation["latex"]).strip()
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        # The converter passes on, as text, a command that it does not know.
        for command in COMMAND.findall(mathml):
            log.warning("%s: unknown command %s in $%s$", page.file.src_uri, command, latex)
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return EQUATION.sub(render, content)
