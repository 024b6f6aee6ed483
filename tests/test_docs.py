import re
import shlex
import shutil

import jax
import pytest
from matplotlib import pyplot
from sklearn.datasets import load_wine

import bfemjax
from bfemjax.cli import main
from tests.support import ROOT, ari, shared

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before, names = jax.config.jax_enable_x64, {}
    try:
        exec("\n".join(blocks(page, "python")), names)
    finally:
        jax.config.update("jax_enable_x64", before)
        pyplot.close("all")
    assert names["bfemjax"] is bfemjax


def test_the_tutorials_examples_on_real_files_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tutorial.md"
    shutil.copy(shared("formats/fruit.rda"), "fruit.rda")
    shutil.copytree(shared("formats/10x"), "10x")
    exec(blocks(page, "python file=fruit.rda")[0], {"bfemjax": bfemjax, "adjusted_rand_score": ari})
    assert main(shlex.split(blocks(page, "sh file=10x")[0])[1:]) == 0
    assert (tmp_path / "cells" / "report.html").exists()


def test_the_architecture_page_names_every_module():
    page, package = (ROOT / "docs" / "architecture.md").read_text("utf-8"), ROOT / "bfemjax"
    names = {path.stem for path in package.rglob("[a-z]*.py")}
    assert [name for name in sorted(names) if f"`{name}`" not in page] == []


def test_command_line_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load_wine(as_frame=True).frame.rename(columns={"target": "cultivar"}).to_csv(
        "wine.csv", index=False
    )
    (block,) = blocks(ROOT / "docs" / "command-line.md", "sh")
    assert [main(shlex.split(line)[1:]) for line in block.splitlines()] == [0, 0, 0]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in {
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            }


def test_every_public_name_and_option_is_documented():
    api, core = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "core.md"))
    names = [
        *bfemjax.__all__,
        *bfemjax.fit.__kwdefaults__,
        *bfemjax.plot.__all__,
        *bfemjax.datasets.__all__,
    ]
    assert [name for name in names if not re.search(rf"\b{name}\b", api)] == []
    assert [name for name in bfemjax.core.__all__ if f"`{name}" not in core] == []
