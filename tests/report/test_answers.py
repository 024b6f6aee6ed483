"""The page's alternatives, its history, its search and its downloads."""

import io

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from selenium.webdriver.support.ui import Select, WebDriverWait

import bfemjax
from bfemjax.model import fit
from bfemjax.report.payload import changes_in
from bfemjax.report.pictures import positions
from tests.report.test_page import MARKUP, Page, report
from tests.support import ROOT, ari, curved, overlapping, scattered, survey

Y, KINDS = overlapping()
NAMES = ["=1+1", MARKUP, 'a "b", c', *(f"sample {row}" for row in range(3, 120))]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    frame = pd.DataFrame(Y).add_prefix("x").assign(name=NAMES, kind=np.array([*"abcd"])[KINDS])
    return report(frame, tmp_path_factory.mktemp("report"), "-k", "2-5", "--label-column", "kind")


def sizes_drawn(page):
    return page.drawn("points", "data.map((trace) => trace.x.length)")


def download(page, button, folder):
    folder.mkdir()
    behaviour = {"behavior": "allow", "downloadPath": str(folder)}
    page.browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
    page[button].click()
    whole = lambda _: [p for p in folder.glob("[!.]*") if p.suffix != ".crdownload"]  # noqa: E731
    return WebDriverWait(page.browser, 20).until(whole)[0].read_bytes()


def test_the_alternatives_stand_side_by_side_and_lead_to_their_panels(browser, path):
    page, levels = Page(browser, path), pd.read_csv(path.with_name("levels.csv"))
    chosen, other, *_ = page["cards"].find_elements("css selector", ":scope > div")
    assert chosen.rect["y"] == other.rect["y"] < page["points"].rect["y"]
    assert f"Alternative 1, K = {levels.alternative1.nunique()}\nSupport 0." in other.text
    assert "ARI with the chosen answer" in other.text
    assert len(other.find_elements("css selector", ".point")) == 120
    other.find_element("css selector", "button").click()
    assert sizes_drawn(page) == np.bincount(levels.alternative1).tolist()
    assert "--take alternative1" in page["elsewhere"].text
    assert page.faults() == []


def test_splits_and_merges_are_named():
    counts = np.array([[50, 40, 1], [0, 2, 30], [0, 0, 20]])
    sentences = ["Chosen cluster 0 splits into 0, 1.", "Chosen clusters 1, 2 merge into 2."]
    assert changes_in(counts) == sentences


def test_the_classes_are_shown_for_each_k_in_colours_of_their_own(browser, path):
    page, levels = Page(browser, path), pd.read_csv(path.with_name("levels.csv"))
    for k in (2, 5):
        Select(page["k"]).select_by_value(str(k))
        assert page["ari"].text == f"{ari(KINDS, levels[f'k{k}']):.3f}"
        header = page["classes"].text.splitlines()[:2]
        assert header == ["Cluster", " ".join(["Class in kind", *map(str, range(k))])]
    assert "verdict is about K = " in page["answer"].text
    Select(page["colour"]).select_by_visible_text("kind")
    colours = page.drawn("points", "data.map((trace) => trace.marker.color.toUpperCase())")
    assert not set(colours) & set(fit.COLOURS)


def test_back_returns_the_menus_and_the_panels_together(browser, path):
    page = Page(browser, path)
    Select(page["k"]).select_by_value("2")
    assert not page["clicking"].is_displayed()
    Select(page["k"]).select_by_value("5")
    page["clusters"].find_elements("css selector", "tr")[2].click()
    browser.get("about:blank")
    for k, focus in ((5, "1"), (5, "all"), (2, "all")):
        browser.back()
        WebDriverWait(browser, 10).until(
            lambda _, k=k, focus=focus: (
                [page[m].get_attribute("value") for m in ("k", "focus")] == [str(k), focus]
            )
        )
        assert len(sizes_drawn(page)) == k
        assert ("about cluster 1" in page["points"].text) == (focus == "1")


def test_the_shown_labels_are_downloaded_with_names_as_text(browser, path, tmp_path):
    page = Page(browser, path)
    Select(page["k"]).select_by_value("5")
    labels = pd.read_csv(io.BytesIO(download(page, "download", tmp_path / "csv")))
    assert labels.cluster.equals(pd.read_csv(path.with_name("levels.csv")).k5)
    assert labels.name.tolist() == ["'=1+1", *NAMES[1:]]


def test_the_picture_is_saved_as_svg_and_as_a_png_for_print(browser, path, tmp_path):
    page = Page(browser, path)
    assert download(page, "svg", tmp_path / "svg").count(b'class="point"') == 120
    assert min(Image.open(io.BytesIO(download(page, "png", tmp_path / "png"))).size) > 2000


def test_a_row_is_found_whether_it_is_drawn_or_not(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("bfemjax.report.payload._POINTS", 60)
    page = Page(
        browser,
        report(
            pd.DataFrame(Y).add_prefix("x").assign(name=NAMES), tmp_path, "-k", "4", "--no-assess"
        ),
    )
    labels, drawn = (
        pd.read_csv(tmp_path / "labels.csv").cluster,
        browser.execute_script("return data.names"),
    )
    is_drawn = np.array([f"{name} (line {row + 2})" in drawn for row, name in enumerate(NAMES)])
    for row in (3 + is_drawn[3:].argmax(), 3 + is_drawn[3:].argmin()):
        page["find"].clear()
        page["find"].send_keys(NAMES[row])
        sentences = f"{NAMES[row]} (line {row + 2}) is in cluster {labels[row]}."
        WebDriverWait(browser, 10).until(
            lambda _, sentences=sentences: sentences in page["found"].text
        )
        assert ("not drawn" in page["found"].text) != is_drawn[row]
        assert page.drawn("points", "layout.annotations.at(-1).arrowhead")
    assert page.faults() == []


def test_the_categories_follow_k_and_a_collapsed_k_is_marked(browser, tmp_path):
    from dataclasses import replace

    frame = survey()[0]
    selection = bfemjax.select(frame, range(2, 5), categories="all")
    by_k = dict(selection.by_k) | {4: replace(selection.by_k[4], status="collapsed")}
    bfemjax.write_report(tmp_path / "page.html", replace(selection, by_k=by_k), frame, assess=False)
    page = Page(browser, tmp_path / "page.html")
    assert not page["collapsed"].is_displayed()
    Select(page["k"]).select_by_visible_text("K = 4 (collapsed)")
    assert page["collapsed"].is_displayed()
    assert page.drawn("levels", "children[0].data[0].x.length") == 4
    assert Select(page["category"]).first_selected_option.text.startswith("1 to 4 of 8: q")


def test_a_fit_by_components_has_no_chart_of_one_dot(browser, tmp_path):
    fit = bfemjax.load(ROOT / "tests" / "data" / "model-v4.npz")
    bfemjax.write_report(
        tmp_path / "page.html", fit, curved("rings", 1500)[0][:, :12], assess=False
    )
    page = Page(browser, tmp_path / "page.html")
    assert (page["bound"].is_displayed(), page.faults()) == (False, [])


def test_the_first_seven_clusters_have_seven_shapes():
    values, labels = scattered([20] * 7, 8)
    assert (
        len({symbol for _, symbol in fit.cluster_styles(bfemjax.fit(values, 7, init=labels))}) == 7
    )


def test_numbered_columns_are_a_curve_only_if_they_are_smooth_along_one_line():
    rng, names = np.random.default_rng(0), [f"V{j + 1}" for j in range(64)]
    assert positions(names, rng.normal(size=(200, 64)).cumsum(1)) is not None
    pixels = rng.normal(size=(200, 8, 8)).cumsum(1).cumsum(2).reshape(200, 64)
    assert positions(names, pixels) is None
