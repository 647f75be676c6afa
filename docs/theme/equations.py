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
# Where the converter's MathML would be spaced otherwise than LaTeX spaces it.
SPACING = {
    r"<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",  # \sim is a relation.
    r"<mo>&#x0002F;</mo>": '<mo lspace="0" rspace="0">/</mo>',
    r"(?<=&#x00028;</mo>)<mo>&#x02212;</mo>": '<mo form="prefix">&#x02212;</mo>',
    r"<mi>(log|exp)</mi>(?=<mi>|<msub>|<msup>)": r'<mi>\1</mi><mspace width="0.17em"/>',
}


def on_page_content(content: str, page: Page, **_: object) -> str:
    def render(equation: re.Match[str]) -> str:
        tag = equation["tag"]
        latex = html.unescape(equation["latex"]).strip()
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        for pattern, replacement in SPACING.items():
            mathml = re.sub(pattern, replacement, mathml)
        # The converter passes on, as text, a command that it does not know.
        for command in COMMAND.findall(mathml):
            log.warning("%s: unknown command %s in $%s$", page.file.src_uri, command, latex)
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return EQUATION.sub(render, content)
