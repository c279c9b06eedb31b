"""Every Python block of the README and the manual runs: in order, and in one namespace for each page."""

import re
import shutil
import sys
from types import ModuleType

import pytest

import pyomo_benders as benders
from tests.instances import ROOT
from tests.support import assert_optimal, whole_optimum

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "doc").glob("*.md"))]
# The manual's stand-in for a cluster's address.
SCHEDULER = "tcp://scheduler:8786"


@pytest.fixture
def run(tmp_path, monkeypatch, capfd, request):
    """Runs a page in a folder with the examples. What follows "# prints" must be a line of the block's output."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")

    def run(page):
        text, module = page.read_text(encoding="utf-8"), ModuleType("manual")
        for block in BLOCK.finditer(text):
            code = "\n" * text.count("\n", 0, block.start(1)) + block[1]  # so that a traceback has the page's lines
            if SCHEDULER in code:
                code = code.replace(SCHEDULER, request.getfixturevalue("client").scheduler.address)
            if re.search(r"\bplot\(", code):
                pytest.importorskip("matplotlib")
            exec(compile(code, page, "exec"), vars(module))
            printed = capfd.readouterr().out.splitlines()
            for line in re.findall(r"# prints (.*)", code):
                assert line in printed
        return module

    yield run
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def pages_with_code():
    for page in PAGES[1:]:
        text = page.read_text(encoding="utf-8")
        if BLOCK.search(text):
            yield pytest.param(page, id=page.stem, marks=[pytest.mark.xdist_group("cluster")] * (SCHEDULER in text))


@pytest.mark.parametrize("page", list(pages_with_code()))
def test_a_page(page, run):
    run(page)


def test_the_readme_finds_the_optimum(run):
    readme = run(PAGES[0])
    assert_optimal(readme.m, readme.results, whole_optimum(readme.m))


def test_the_readme_lists_every_page():
    linked = set(re.findall(r"\(doc/([\w-]+\.md)", PAGES[0].read_text(encoding="utf-8")))
    assert linked - {"index.md"} == {page.name for page in PAGES[1:]} - {"index.md"}


def test_every_public_name_has_a_docstring_for_the_api_page():
    assert [name for name in benders.__all__ if not getattr(benders, name).__doc__] == []


def test_the_api_page_has_every_public_name():
    page = (ROOT / "doc" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\.\. auto\w+:: (\w+)$", page, re.MULTILINE)
    assert sorted(listed) == sorted(set(benders.__all__) - {"__version__"})


def test_the_gallery_shows_every_example():
    shown = set(re.findall(r"\(\.\./examples/(\w+\.py)\)", (ROOT / "doc" / "gallery.md").read_text(encoding="utf-8")))
    assert shown == {path.name for path in (ROOT / "examples").glob("*.py")}


def test_the_links_of_the_readme_lead_to_headings():
    """Sphinx checks those of the other pages."""
    links = re.findall(r"\((doc/[\w-]+\.md)#([\w-]+)\)", PAGES[0].read_text(encoding="utf-8"))
    for page, anchor in links:
        headings = re.findall(r"^#+ (.*)", (ROOT / page).read_text(encoding="utf-8"), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
