"""The manual's site, built and then opened in a real browser at a phone's width."""

import os
import re
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path
from urllib.request import urlopen

import pytest

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PHONE = {"width": 360, "height": 700}
DISPLAYED_EQUATION = re.compile(r"^ *\$\$\n.+?\n *\$\$$", re.MULTILINE | re.DOTALL)
LATEX = re.compile(r"\\[A-Za-z]+|\$\S*")

MEASURE = """() => {
    const article = document.querySelector("article");
    const prose = article.cloneNode(true);
    prose.querySelectorAll("code").forEach(code => code.remove());
    const displayed = [...article.querySelectorAll("math[display=block]")];
    const drawn = math => math instanceof MathMLElement && math.clientHeight > 0;
    return {
        width: document.documentElement.scrollWidth,
        images: [...document.images].map(image => ({
            source: image.getAttribute("src"),
            alt: image.alt.trim(),
            loaded: image.naturalWidth > 0,
        })),
        equations: displayed.filter(drawn).length,
        prose: prose.textContent,
    };
}"""


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """Of the site. It is served, since a page that is opened as a file cannot search."""
    if not find_spec("mkdocs"):
        assert not os.environ.get("DISTGP_REQUIRE_TOOLS"), "MkDocs is required here"
        pytest.skip("needs MkDocs")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def pages(chromium, address):
    """What the browser found on each page, by the name of its Markdown file."""
    found = {}
    requests = []
    faults = []
    with chromium.new_page(viewport=PHONE) as page:
        # Each page would index the whole site again. The test of the search lets that happen once.
        page.add_init_script("Worker.prototype.postMessage = () => {}")
        page.on("request", lambda request: requests.append(request.url))
        page.on("response", lambda response: response.status < 400 or faults.append(response.url))
        page.on("pageerror", lambda error: faults.append(error.message))
        for source in sorted(DOCS.rglob("*.md")):
            name = source.relative_to(DOCS)
            page.goto(f"{address}{name.with_suffix('.html')}")
            found[str(name)] = page.evaluate(MEASURE) | {
                "requests": requests[:],
                "faults": faults[:],
            }
            requests.clear()
            faults.clear()
    return found


def test_no_page_asks_another_host(pages, address):
    requests = {(name, url) for name, page in pages.items() for url in page["requests"]}
    assert len(requests) > len(pages)
    assert not {(name, url) for name, url in requests if not url.startswith(address)}


def test_no_file_is_missing_and_no_script_fails(pages):
    assert not {name: page["faults"] for name, page in pages.items() if page["faults"]}


def test_the_reference_links_every_error_that_it_lists(address):
    bare = re.compile(r'field-body">\s*<code>((?:Data|Option|Store|DistGP)(?:Error|Warning))<')
    for source in (DOCS / "api").glob("*.md"):
        with urlopen(f"{address}api/{source.stem}.html") as response:
            assert not bare.findall(response.read().decode()), source.name


def test_every_page_fits_a_phone(pages):
    widths = {name: page["width"] for name, page in pages.items()}
    assert not {name: width for name, width in widths.items() if width > PHONE["width"]}


def test_every_image_loads_and_has_alternative_text(pages):
    images = [image for page in pages.values() for image in page["images"]]
    assert images
    assert not [image for image in images if not (image["loaded"] and image["alt"])]


def test_every_equation_is_drawn_as_mathml(pages):
    written = {name: len(DISPLAYED_EQUATION.findall((DOCS / name).read_text())) for name in pages}
    assert written["mathematics.md"]
    # The reference has more, from docstrings.
    assert not [name for name, page in pages.items() if page["equations"] < written[name]]
    assert not [(name, raw) for name, page in pages.items() for raw in LATEX.findall(page["prose"])]


def test_search_finds_prose_and_parts_of_names(chromium, address):
    requests = []
    with chromium.new_page() as page:
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        box = page.get_by_role("textbox", name="Search")
        for query, target in {"lease": "store.html", "hypercube": "design.latin_hypercube"}.items():
            box.clear()
            box.press_sequentially(query)
            page.locator(f".md-search-result__link[href*='{target}']").first.wait_for()
    assert not [url for url in requests if not url.startswith(address)]
