"""The code in the README, the manual and the docstrings runs.

The blocks of a page run in order, in a folder with the configs of examples/one_spectrum and a small
tracks.root. Python blocks share a namespace. Of a shell block, the lines that start with `idfit` run. A TOML
block that starts with `# name.toml` is written to that file; any other is laid over that analysis and
validated. A block is skipped if the line before it is `<!-- not run -->`.
"""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import idfit
from idfit import cli
from idfit.pipeline.job import load_job

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    for path in (ROOT / "examples" / "one_spectrum").glob("*.toml"):
        text = re.sub(r"(?m)^events = .*$", "events = 30_000", path.read_text("utf-8"))
        (folder / path.name).write_text(text, "utf-8")
    assert cli.main(["simulate", str(folder / "simulation.toml"), "-o", str(folder / "tracks.root")]) == 0
    return folder


@each_page
@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning", "ignore::idfit.moments.MomentWarning")
def test_code_runs(page, example, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(example, tmp_path / "work"))
    namespace = {"__name__": "manual"}
    for skipped, language, code in BLOCK.findall(page.read_text("utf-8")):
        if skipped:
            continue
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for line in re.findall(r"(?m)^idfit (.*)$", code):
                assert cli.main(shlex.split(line, comments=True)) == 0, line
        elif language == "toml" and (named := re.match(r"# (\S+\.toml)\n", code)):
            Path(named[1]).write_text(code, "utf-8")
        elif language == "toml":
            table = tomllib.loads((example / "analysis.toml").read_text("utf-8"))
            load_job(table | {key: table.get(key, {}) | given for key, given in tomllib.loads(code).items()})


@each_page
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)$", target.read_text("utf-8"))
            assert anchor in {re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings}


def test_docstring_examples():
    packages = [idfit, idfit.events, idfit.fitting, idfit.moments, idfit.templates]
    found = (pkgutil.walk_packages(package.__path__, f"{package.__name__}.") for package in packages)
    names = [module.name for modules in found for module in modules if "__main__" not in module.name]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0


def test_the_references_are_those_of_the_code():
    """`make docs` rewrites them. It stops at a key or a public name that has no docstring."""
    for name, text in runpy.run_path(str(ROOT / "docs" / "references.py"))["pages"]().items():
        assert (ROOT / "docs" / name).read_text("utf-8") == text, name
