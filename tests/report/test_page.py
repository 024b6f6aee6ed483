import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose
from selenium.webdriver import ActionChains
from selenium.webdriver.support.ui import Select, WebDriverWait

import bfemjax
from bfemjax.cli import main
from bfemjax.io.dataset import Dataset
from bfemjax.model.clustered import ClusteredTable
from bfemjax.report.page import Run, write_page
from bfemjax.report.pictures import grouping
from tests.support import correlated, round_blobs, scattered, survey

MARKUP = '</script><img src="x" onerror="window.ran=1"><b>&amp;'
Y, LABELS = round_blobs()


def report(frame, folder, *flags):
    frame.to_csv(folder / "table.csv", index=False)
    assert main(["fit", str(folder / "table.csv"), "--out", str(folder), *flags]) == 0
    return folder / "report.html"


@pytest.fixture(scope="module")
def marked_up(tmp_path_factory):
    frame = pd.DataFrame(Y, columns=[MARKUP, *"bcdef"]).assign(
        name=[f"<a href='x'>row {i}</a>" for i in range(120)],
        batch=np.array([MARKUP, "north", "south"])[LABELS],
    )
    return report(frame, tmp_path_factory.mktemp("report"), "-k", "1-4", "--seed", "3")


class Page:
    def __init__(self, browser, path):
        self.browser, self.address = browser, path.as_uri()
        browser.get("about:blank")
        self.faults()
        browser.get(self.address)

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def drawn(self, name, part="data"):
        return self.browser.execute_script(f"return document.getElementById('{name}').{part}")

    def faults(self):
        """Return the errors, the requests and the signs that a cell has run as code."""
        events = [
            json.loads(entry["message"])["message"] for entry in self.browser.get_log("performance")
        ]
        urls = [
            e["params"]["request"]["url"]
            for e in events
            if e["method"] == "Network.requestWillBeSent"
        ]
        return [
            *(entry for entry in self.browser.get_log("browser") if entry["level"] == "SEVERE"),
            *(
                url
                for url in urls
                if url != self.address and not url.startswith(("data:", "chrome"))
            ),
            *self.browser.find_elements("css selector", "img, svg a"),
            *filter(None, [self.browser.execute_script("return window.ran")]),
        ]


def test_the_page_opens_with_the_answer_and_ends_with_the_record(browser, marked_up):
    page = Page(browser, marked_up)
    assert "3 clusters, all stable" in page["answer"].text
    assert "-k 1-4 --seed 3" in page["record"].text
    assert f"bfemjax {bfemjax.__version__}, seed 3" in page["record"].text
    tops = [page[name].location["y"] for name in ("answer", "points", "tree", "markers", "bound")]
    assert tops == sorted(tops)
    picture = page["points"].find_element("css selector", "svg").rect
    assert picture["x"] + picture["width"] <= page["clusters"].rect["x"]
    assert page.drawn("markers", "data[0].type") == "heatmap"
    assert MARKUP in page["markers"].text
    assert not page["spectra"].is_displayed()
    assert page.faults() == []


def test_the_control_and_the_tree_switch_between_the_k_that_were_tried(browser, marked_up):
    page = Page(browser, marked_up)
    for k in (1, 2, 4, 3):
        Select(page["k"]).select_by_value(str(k))
        sizes = page.drawn("points", "data.map((trace) => trace.x.length)")
        assert (len(sizes), sum(sizes)) == (k, 120)
    nodes = page["tree"].find_elements("css selector", ".point")
    assert len(nodes) == 1 + 2 + 3 + 4
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", nodes[1])
    ActionChains(browser).move_to_element(nodes[1]).pause(0.3).click().perform()
    WebDriverWait(browser, 10).until(lambda _: page["k"].get_attribute("value") == "2")
    assert page.faults() == []


def test_a_carried_column_colours_the_points_and_gets_a_cross_table(browser, marked_up):
    page = Page(browser, marked_up)
    assert not page["crossing"].is_displayed()
    Select(page["colour"]).select_by_visible_text("batch")
    assert MARKUP in page["points"].text
    rows = [row.text for row in page["cross"].find_elements("css selector", "tr")]
    assert rows[:2] == ["Cluster", "batch 0 1 2"]
    assert rows[2].startswith(MARKUP)
    assert sum(int(count) for row in rows[2:] for count in row.split()[-3:]) == 120
    assert "V is 0.9" in page["association"].text or "V is 1.0" in page["association"].text
    Select(page["colour"]).select_by_visible_text("Confidence")
    assert page.drawn("points", "data[0].marker.color.length") == 120
    assert page.faults() == []


def test_pointing_at_a_point_names_its_row_as_text(browser, marked_up):
    page = Page(browser, marked_up)
    point = max(page["points"].find_elements("css selector", ".point"), key=lambda p: p.rect["x"])
    ActionChains(browser).move_to_element(point).perform()
    tip = WebDriverWait(browser, 10).until(
        lambda _: browser.find_element("css selector", ".hovertext")
    )
    assert tip.get_attribute("textContent").startswith("<a href='x'>row ")
    assert page.faults() == []


def test_spectra_are_curves_and_noise_is_called_so(browser, tmp_path):
    waves = 400 + 2.5 * np.arange(30)
    page = Page(
        browser, report(pd.DataFrame(correlated(200, 30)[0], columns=waves), tmp_path, "-k", "3")
    )
    assert page.drawn("curves", "data[0].x") == waves.tolist()
    assert "No evidence of clusters" in page["answer"].text
    assert page.faults() == []


def test_one_of_many_distinct_groups_can_be_seen_beside_its_neighbours(browser, tmp_path):
    frame = pd.DataFrame(scattered([30] * 30, 20)[0], columns=[MARKUP, *"abcdefghijklmnopqrs"])
    page = Page(browser, report(frame, tmp_path, "--criterion", "distinct", "--no-assess"))
    styles = page.drawn("points", "data.map((trace) => trace.marker.color + trace.marker.symbol)")
    assert len(set(styles)) == 30
    page["clusters"].find_elements("css selector", "tr")[4].click()
    assert Select(page["focus"]).first_selected_option.text == "Cluster 3 and its neighbours"
    sizes = page.drawn("points", "data.map((trace) => trace.x.length)")
    assert (sizes[3], np.count_nonzero(sizes)) == (30, 5)
    assert page.drawn("markers", "layout.yaxis.ticktext")[0] == "3"
    Select(page["focus"]).select_by_value("all")
    assert page.drawn("markers", "data[0].z.length") == 30
    assert page.faults() == []


def test_the_page_of_300_000_rows_is_under_15_megabytes(tmp_path):
    small, rows = bfemjax.select(Y, range(2, 5)), np.arange(300_000) % 120
    by_k = {
        k: dataclasses.replace(
            fit, labels=fit.labels[rows], responsibilities=fit.responsibilities[rows]
        )
        for k, fit in small.by_k.items()
    }
    values = Y[rows] + np.random.default_rng(0).normal(size=(len(rows), 6)) / 10
    carried = {"name": [f"galaxy {row:019}" for row in range(len(rows))]}
    dataset = Dataset(values, list("abcdef"), True, rows >= 0, carried, {}, None, [])
    selection = dataclasses.replace(small, best=by_k[3], by_k=by_k)
    clustered = ClusteredTable(by_k[3], values, by_k[3].labels, np.ones(len(rows)), 0)
    write_page(
        tmp_path / "report.html", Run("", "", 0, [], []), selection, None, dataset, clustered
    )
    assert (tmp_path / "report.html").stat().st_size < 15e6


def test_a_cubes_map_lies_beside_its_spectra_on_the_files_wavelengths(browser, tmp_path):
    cube, waves = Y.reshape(10, 12, 6).copy(), [400, 410, 450, 600, 610, 900]
    cube[0, 1] = np.nan
    np.savez(path := tmp_path / "cube.npz", cube=cube, wavelength=waves)
    assert main(["fit", str(path), "-k", "3", "--no-assess", "--out", str(tmp_path)]) == 0
    page = Page(browser, tmp_path / "report.html")
    drawn = np.nan_to_num(np.array(page.drawn("map", "data[0].z"), float), nan=-1)
    assert np.array_equal(drawn, tifffile.imread(tmp_path / "labels.tif"))
    assert page.drawn("curves", "data[0].x") == waves
    assert page["map"].rect["y"] == page["curves"].rect["y"]
    assert page["map"].rect["x"] + page["map"].rect["width"] <= page["curves"].rect["x"]
    assert page.faults() == []


def test_ranges_of_dates_have_distinct_labels():
    levels = grouping([str(20200101 + 7 * day) for day in range(100)]).levels
    assert (len(set(levels)), levels[0][:11]) == (5, "20200101 to")


def test_the_overview_keeps_thirty_clusters_apart_and_the_page_short(browser, tmp_path):
    values = scattered([30] * 30, 20)[0]
    bfemjax.write_report(
        tmp_path / "page.html", bfemjax.select(values, criterion="distinct"), values, assess=False
    )
    page = Page(browser, tmp_path / "page.html")
    places = [np.array(trace) for trace in page.drawn("points", "data.map(({x, y}) => [x, y])")]
    centres = np.array([own.mean(1) for own in places])
    for k, own in enumerate(places):
        assert (np.linalg.norm(own.T[:, None] - centres, axis=2).argmin(1) == k).mean() > 0.9
    assert len(page.drawn("points", "layout.annotations")) == 30
    assert "mean nothing" in page["mapping"].text
    assert len(page["answer"].text.splitlines()) <= 5
    assert page["tree"].rect["width"] <= page["answer"].rect["width"]
    Select(page["picture"]).select_by_value("axes")
    assert page.drawn("points", "layout.xaxis.title.text").startswith("Canonical axis 1")
    assert page.faults() == []


def test_levels_counts_and_sub_clusters_are_drawn_with_their_names_as_text(browser, tmp_path):
    frame = survey()[0].replace("east", MARKUP).rename(columns={"q0": MARKUP})
    frame["site"] = np.tile([MARKUP, "there"], 100)
    flags = "--categories", "all", "--count-by", "site", "--subdivide", "--no-assess"
    page = Page(browser, report(frame, tmp_path, "-k", "2", *flags))
    assert_allclose(np.sum(page.drawn("counts", "data.map((trace) => trace.y)"), 0), [1, 1])
    assert MARKUP in page["counts"].text
    assert MARKUP in page["levels"].text
    shares = page.drawn("levels", "children[0].data.map((trace) => trace.x)")
    assert_allclose(np.sum(shares, 0), [1, 1], atol=0.01)
    assert page.drawn("child", "data.map((trace) => trace.name)")[1].startswith("Cluster 0.1 (")
    assert page.faults() == []


def test_a_fit_is_reported_from_python_with_the_frames_other_columns(browser, tmp_path):
    frame = pd.DataFrame(Y, columns=list("abcdef"))
    fit = bfemjax.fit(frame, 3)
    bfemjax.write_report(tmp_path / "page.html", fit, frame.assign(batch=LABELS))
    page = Page(browser, tmp_path / "page.html")
    Select(page["colour"]).select_by_visible_text("batch")
    assert "3 clusters, all stable" in page["answer"].text
    assert page.faults() == []
    with pytest.raises(ValueError, match="rows that were fitted"):
        bfemjax.write_report(tmp_path / "page.html", fit, frame[:50])
