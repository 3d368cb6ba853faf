"""The manual's examples run and print what it says, its links lead somewhere, and its site is whole."""

import importlib
import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import manual
import public_names
import pytest
import torch
from manual import ROOT

import tacp_torch as tacp
from tacp_torch.metrics import functional

PAGES = ["README.md", *sorted(page.relative_to(ROOT).as_posix() for page in (ROOT / "docs").rglob("*.md"))]
NEED_YOUR_MODEL = {"docs/data.md", "docs/lightning.md", "docs/recipes.md", "docs/serving.md"}  # see test_recipes.py
RUNNABLE = [page for page in PAGES if page not in {*NEED_YOUR_MODEL, "docs/monitoring.md"} and manual.blocks(page)]
WITH_OUTPUT = ["docs/tutorial.md", "docs/shift.md"]


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("page", [page for page in RUNNABLE if page not in WITH_OUTPUT])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    assert "tacp" in manual.run(page) or list(tmp_path.iterdir()), "it neither uses the package nor writes a file"


@pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("page", WITH_OUTPUT)
def test_the_examples_print_and_draw_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    """To draw a page's pictures anew, run its code in docs/images."""
    monkeypatch.chdir(tmp_path)
    text = (ROOT / page).read_text(encoding="utf-8")
    assert "tacp" in manual.run(page)
    assert capsys.readouterr().out == "".join(re.findall(r"```text\n(.*?)```", text, flags=re.S))
    assert {picture.name for picture in tmp_path.glob("*.png")} == set(re.findall(r"\]\(images/(.*?)\)", text))


def test_the_audit_prints_the_lines_that_its_page_quotes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    manual.run("docs/monitoring.md")
    (quoted,) = re.findall(r"```text\n(.*?)```", (ROOT / "docs/monitoring.md").read_text(encoding="utf-8"), flags=re.S)
    assert {"True False", *quoted.splitlines()} - {"..."} <= set(capsys.readouterr().out.splitlines())


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    page = ROOT / page
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), flags=re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]


def test_every_page_is_in_the_navigation():
    listed = re.findall(r'"([\w/]+\.md)"', (ROOT / "zensical.toml").read_text(encoding="utf-8"))
    assert sorted(f"docs/{page}" for page in listed) == PAGES[1:]


def test_every_metric_is_in_the_table():
    classes = {name for name in dir(tacp) if getattr(tacp, name).__module__ == "tacp_torch.metrics.classes"}
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/metrics.md").read_text(encoding="utf-8"), flags=re.M)
    assert set(re.findall(r"`(\w+)\(", " ".join(rows))) == classes


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The HTML of the API reference, built from a copy so that the checkout is left alone."""
    pytest.importorskip("zensical")
    folder = tmp_path_factory.mktemp("site")
    for name in ("docs", "tacp_torch", ".ci"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "zensical.toml", folder)
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    built = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stdout + built.stderr
    return "".join(page.read_text(encoding="utf-8") for page in Path(folder, "site/api").glob("*.html"))


def test_the_reference_has_the_public_names_and_no_others(reference):
    public = set(dir(tacp))
    for module in ("data", "files", "plots", "saving"):
        public |= {f"{module}.{name}" for name in importlib.import_module(f"tacp_torch.{module}").__all__}
    own = [
        name
        for name, value in inspect.getmembers(functional, inspect.isfunction)
        if value.__module__ == functional.__name__
    ]
    public |= {f"metrics.functional.{name}" for name in [*own, "SIZE_EDGES"] if name[0] != "_"}
    assert set(re.findall(r'<h3 id="tacp_torch\.([\w.]+)"', reference)) == public

    members = set(re.findall(r'<h4 id="tacp_torch\.([\w.]+)"', reference))
    assert {"ConformalPredictor.calibrate", "TrialResult.coverage", "Score.compute", "Rows.probs"} <= members
    assert not members & {"Score.tabulate", "Quantile.evaluate", "Standard.class_groups", "Rows.rising"}
    assert "for the engine" not in reference.lower()
    assert "<blockquote>" not in reference, "a doctest was read as Markdown"


def test_every_member_in_the_reference_is_in_the_stored_list(reference):
    shown = set(re.findall(r'<h4 id="(tacp_torch\.[\w.]+)"', reference))
    missing = sorted(shown - set(map(public_names.path_of, public_names.stored_lines())))
    assert not missing, f"Hide these, or promise them: python tests/kit/public_names.py {' '.join(missing)}"
