import doctest
import os
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from selenium.webdriver.support.ui import WebDriverWait
from sklearn.datasets import load_wine

import bfemjax
from bfemjax.cli.arguments import parser
from experiments.pictures import DOCS, run_page
from tests.support import ROOT, python

PAGES = [
    page
    for page in sorted(DOCS.rglob("*.md"))
    if re.search("```(python|sh)", page.read_text("utf-8"))
]
MODULES = ("bfemjax", "bfemjax.plot", "bfemjax.datasets", "bfemjax.core")
PUBLIC = [f"{module}.{name}" for module in MODULES for name in import_module(module).__all__]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_draw_its_pictures(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wine = load_wine(as_frame=True).frame.rename(columns={"target": "cultivar"})
    wine.to_csv("wine.csv", index=False)
    assert run_page(page) > 0
    if page.parent.name == "examples":
        shown = re.findall(r"\(\.\./images/(.*?)\)", page.read_text("utf-8"))
        assert [path.name for path in tmp_path.glob("*.png")] == shown != []


def test_the_readmes_examples_run_and_its_links_lead_somewhere():
    text, names = (ROOT / "README.md").read_text("utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(example, names)
    assert names["grids"].criteria.icl.shape == (5, 3, 2, 4)
    assert len(names["fit"].labels) == 120
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (ROOT / link).exists()] == []


def test_the_examples_in_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, given = doctest.DocTestRunner(), {"bfemjax": bfemjax, "np": np}
    for name in (name for name in PUBLIC if name not in MODULES):
        module, _, own = name.rpartition(".")
        text = getattr(import_module(module), own).__doc__ or ""
        runner.run(doctest.DocTestParser().get_doctest(text, dict(given), name, None, 0))
    assert (runner.failures, runner.tries > 15) == (0, True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    if built := os.environ.get("BFEMJAX_SITE"):
        return Path(built)
    pytest.importorskip("mkdocs", reason="needs the docs extra")
    folder = tmp_path_factory.mktemp("site")
    python("-m", "mkdocs", "build", "--strict", "--site-dir", folder)
    return folder


def test_the_reference_has_every_public_name_and_flag(site):
    text = "".join(page.read_text("utf-8") for page in (site / "reference").glob("*.html"))
    assert [name for name in PUBLIC if name not in MODULES and f'id="{name}"' not in text] == []
    for command in ("fit", "predict", "denoise"):
        usage = parser()._subparsers._group_actions[0].choices[command].format_usage()
        assert [flag for flag in re.findall(r"--[a-z-]+", usage) if flag not in text] == []


def test_the_site_searches_and_typesets_maths_from_disk(site, browser):
    browser.get((site / "method.html").as_uri())
    assert browser.find_element("css selector", "math[display=block]").rect["height"] > 10
    assert "\\" not in browser.find_element("css selector", "article").text
    browser.find_element("css selector", ".md-search__input").send_keys("subdivide")
    WebDriverWait(browser, 20).until(
        lambda _: browser.find_elements(
            "css selector", ".md-search-result__link[href*=subclusters]"
        )
    )
    asked = [entry["message"] for entry in browser.get_log("performance")]
    assert [line for line in asked if "requestWillBeSent" in line and '"url":"http' in line] == []


def test_a_search_for_a_flag_finds_its_page(site, browser):
    browser.get((site / "method.html").as_uri())
    browser.find_element("css selector", ".md-search__input").send_keys("--take")
    link = ".md-search-result__link[href*=flags]"
    assert WebDriverWait(browser, 20).until(lambda _: browser.find_elements("css selector", link))


def test_the_reference_shows_defaults_as_values_and_they_are_the_cores(site):
    text = re.sub("<.*?>", "", (site / "reference" / "bfemjax.html").read_text("utf-8"))
    for name in ("model", "max_iter", "tol", "stop", "ve_max_iter", "ve_tol"):
        assert not re.search(rf"{name} ?= ?(Config\.)?{name}\b", text)
        usual = getattr(bfemjax.core.Config, name)
        assert (
            bfemjax.fit.__kwdefaults__[name] == getattr(bfemjax.BayesianFisherEM(), name) == usual
        )
