"""What a reader of the page could take wrongly: its pictures, its tables and its downloads."""

import io
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver.support.ui import Select, WebDriverWait

import bfemjax
from bfemjax.cli import main
from tests.report.test_answers import download
from tests.report.test_page import Page, report
from tests.support import nested, overlapping, scattered

BOXES = """
return [...document.querySelectorAll(arguments[0])].map((e) => e.getBoundingClientRect().toJSON())
"""


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """A page with 26 clusters, whose alternative merges them in pairs."""
    Y, labels = scattered([12] * 26, 6)
    fit = replace(bfemjax.fit(Y, 26, model="DB", init=labels), support=0.8)
    other = replace(fit, labels=np.minimum(fit.labels, 24), support=0.6)
    selection = replace(bfemjax.select(Y, 26, models="DB", init=labels), best=fit)
    path = tmp_path_factory.mktemp("report") / "page.html"
    bfemjax.write_report(path, replace(selection, alternatives=(fit, other)), Y, assess=False)
    return path


@pytest.fixture
def narrow(browser):
    size = browser.get_window_size()
    browser.set_window_size(1024, 800)
    yield browser
    browser.set_window_size(**size)


@pytest.mark.parametrize("picture", ["overview", "axes"])
def test_each_of_26_clusters_has_a_number_that_nothing_covers(narrow, crowded, picture, tmp_path):
    page = Page(narrow, crowded)
    Select(page["picture"]).select_by_value(picture)
    boxes = narrow.execute_script(BOXES, "#points .annotation .bg")
    assert len(boxes) == 26
    # Each stands beside its cluster, so that it cannot hide a small one.
    assert all(number["showarrow"] for number in page.drawn("points", "layout.annotations"))
    for a, b in combinations(boxes, 2):
        across = min(a["right"], b["right"]) - max(a["left"], b["left"])
        assert min(across, min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])) <= 0
    assert download(page, "svg", tmp_path / "svg").count(b'class="legendtext"') == 26


def test_every_column_of_an_alternatives_table_can_be_seen(narrow, crowded):
    page = Page(narrow, crowded)
    page["alternatives"].find_element("css selector", "summary").click()
    cells = narrow.execute_script(BOXES, "#pairs tr:nth-child(2) th:not(:first-child)")
    assert len(cells) == 26
    assert 0 < max(cell["right"] for cell in cells) < page.drawn("pairs", "clientWidth") + 30


def test_an_answer_with_an_empty_cluster_is_marked_as_collapsed(browser, crowded):
    options = Select(Page(browser, crowded)["k"]).options
    assert ["collapsed" in option.text for option in options] == [False, True]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    frame = pd.DataFrame(overlapping()[0]).add_prefix("x")
    with pytest.MonkeyPatch.context() as patch:
        # So that most rows are not drawn.
        patch.setattr("bfemjax.report.payload._POINTS", 30)
        flags = "-k", "2-5", "--no-assess", "--bootstrap"
        return report(frame, tmp_path_factory.mktemp("report"), *flags).parent


@pytest.mark.parametrize("name", ["5", "alternative1"])
def test_take_writes_the_labels_that_the_page_downloads(browser, folder, name, tmp_path):
    page = Page(browser, folder / "report.html")
    Select(page["k"]).select_by_value(name)
    downloaded = pd.read_csv(io.BytesIO(download(page, "download", tmp_path / "csv")))
    flags = ["-k", "2-5", "--no-assess", "--out", str(tmp_path), *page["take"].text.split()]
    assert main(["fit", str(folder / "table.csv"), *flags]) == 0
    assert downloaded.cluster.equals(pd.read_csv(tmp_path / "labels.csv").cluster)


def test_the_bootstraps_intervals_are_shown_as_the_files_have_them(browser, folder):
    first = Page(browser, folder / "report.html")["intervals"].find_element("tag name", "table")
    shown = [line.split()[-4:] for line in first.text.splitlines()[1:]]
    written = pd.read_csv(folder / "counts.csv")[["estimate", "standard_error", "low", "high"]]
    np.testing.assert_allclose(np.array(shown, float), written, atol=0.002)


def test_the_arrow_is_on_the_cluster_that_the_text_names_at_every_k(browser, folder):
    page = Page(browser, folder / "report.html")
    page["find"].send_keys("line 2")
    WebDriverWait(browser, 10).until(lambda _: page["found"].text)
    marked = """
    const { across, up } = placesOf(currentView());
    return range(120).map((row) => shorts(currentView().labels)[standIn(row, currentView(), across, up)]);
    """  # noqa: E501
    for name, labels in pd.read_csv(folder / "levels.csv").items():
        Select(page["k"]).select_by_value(name.removeprefix("k"))
        assert browser.execute_script(marked) == labels.tolist()


def test_the_download_of_a_subdivided_fit_has_the_sub_clusters(browser, tmp_path):
    frame = pd.DataFrame(nested()[0]).add_prefix("x")
    page = Page(browser, report(frame, tmp_path, "-k", "2", "--no-assess", "--subdivide"))
    downloaded = pd.read_csv(io.BytesIO(download(page, "download", tmp_path / "csv")), dtype=str)
    assert downloaded.subcluster.equals(pd.read_csv(tmp_path / "labels.csv", dtype=str).subcluster)
    assert "0.1" in set(downloaded.subcluster)


@pytest.mark.parametrize(
    ("n_rows", "models"), [(120, "DkB"), (2400, "DkB"), (2400, ("DkB", "DB"))], ids=str
)
def test_the_table_of_criteria_says_if_it_is_of_a_sample(n_rows, models, tmp_path):
    Y = scattered([n_rows // 3] * 3, 6)[0]
    selection = bfemjax.select(Y, [2, 3], models=models)
    bfemjax.write_report(tmp_path / "page.html", selection, Y, assess=False)
    text = (tmp_path / "page.html").read_text()
    is_sampled = n_rows > 2048
    is_same = selection.table.icl[selection.table.chosen][0] == selection.best.icl
    assert ("criteria in this table are those of a sample" in text) == is_sampled
    assert ("apart from the chosen fit" in text) == (is_sampled and is_same)
    assert ("so they differ from any of the whole table" in text) == (not is_same)


def test_a_table_of_clusters_that_is_cut_short_says_so(narrow, crowded, folder):
    assert "Scroll this table for all 26 clusters" in Page(narrow, crowded)["clusters"].text
    assert "Scroll" not in Page(narrow, folder / "report.html")["clusters"].text


def test_the_toolbar_covers_no_node_of_the_tree(narrow, folder):
    Page(narrow, folder / "report.html")
    (toolbar,) = narrow.execute_script(BOXES, "#tree .modebar")
    nodes = narrow.execute_script(BOXES, "#tree .point")
    assert toolbar["bottom"] <= min(node["top"] for node in nodes)


def test_the_scales_of_markers_and_of_support_can_be_read(browser, folder):
    page = Page(browser, folder / "report.html")
    assert "Effect size" in page.drawn("markers", "textContent")
    low, high = page.drawn("criteria", "layout.yaxis.range")
    assert low == 0 and high >= 1
