"""Run a page of the manual. As a script, write what it prints and draws back into the manual.

    python tests/manual.py [PAGE...]

A page's fenced blocks run in order, in an empty folder:

- `python` blocks share their names, as in one script. In `sh` blocks, the `distgp` commands run,
  and must succeed, or end as a trailing `# exit status 1` says. `py` and `bash` blocks are
  only shown.
- A block with `title="NAME.SUFFIX"` is written to that file.
- What a block prints, with any warning from distgp, goes in a `text title="Output"` block under it.
- `![...](pictures/NAME.png)` is the file NAME.png that the page's code has written.

A page marked `<!-- needs the reference data -->` finds them in the folder `data`. One marked
`<!-- slow -->` is tested only with DISTGP_LONG_TESTS=1.
"""

import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

from distgp import DistGPWarning
from distgp.cli.main import run

ROOT = Path(__file__).resolve().parent.parent
NEEDS_DATA = "<!-- needs the reference data -->"
SLOW = "<!-- slow -->"
BLOCK = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<file>[^"]+\.\w+)")?\n(?P<code>.*?)^```\n'
    r'(?:\n```text title="Output"\n(?P<output>.*?)^```\n)?',
    re.MULTILINE | re.DOTALL,
)
EXIT_STATUS = re.compile(r"# exit status (\d+)$")
PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]*pictures/[^)]+\.png)\)")


def pages():
    found = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    return [page for page in found if re.search(r"^```(python|sh)\n", page.read_text(), re.M)]


def _show(message, category, *place):
    stream = sys.stdout if issubclass(category, DistGPWarning) else sys.stderr
    print(f"{category.__name__}: {message}", file=stream)


def _execute(block, names, label):
    if block["file"]:
        Path(block["file"]).write_text(block["code"])
    elif block["language"] == "python":
        with warnings.catch_warnings():
            warnings.simplefilter("always", DistGPWarning)
            warnings.showwarning = _show
            exec(compile(block["code"], label, "exec"), names)
    elif block["language"] == "sh":
        for line in block["code"].replace("\\\n", " ").splitlines():
            if line.startswith("distgp "):
                stated = EXIT_STATUS.search(line)
                status = run(shlex.split(line, comments=True)[1:])
                assert status == (int(stated[1]) if stated else 0), line


def outputs(text, label, data=None):
    """Run a page's text in the working folder. Gives each block, and what it has printed."""
    if NEEDS_DATA in text:
        Path("data").symlink_to(data)
    names = {"__name__": "__main__"}
    found = []
    for block in BLOCK.finditer(text):
        with (
            pd.option_context("display.width", 100, "display.max_columns", 20),
            contextlib.redirect_stdout(io.StringIO()) as printed,
        ):
            _execute(block, names, label)
        lines = printed.getvalue().replace(f"{Path.cwd()}/", "").rstrip().splitlines()
        found.append((block, "".join(f"{line.rstrip()}\n" for line in lines)))
    plt.close("all")
    return found


def refresh(page, data):
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        found = outputs(text, str(page), data)
        for target in (page.parent / link for link in PICTURE.findall(text)):
            if Path(target.name).exists():
                target.parent.mkdir(exist_ok=True)
                # A palette makes the file a third as large.
                picture = Image.open(target.name).convert("RGB")
                picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(target, optimize=True)
    for block, printed in reversed(found):
        output = f'\n```text title="Output"\n{printed}```\n' if printed else ""
        text = f"{text[: block.end('code')]}```\n{output}{text[block.end() :]}"
    page.write_text(text)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    shared = Path(os.environ.get("DISTGP_SHARED", ROOT.parent / "shared")).resolve()
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        print(page.relative_to(ROOT), file=sys.stderr)
        refresh(page, shared / "data")
