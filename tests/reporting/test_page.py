"""report.html, in a real browser."""

import io
import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import gpuscan
from gpuscan.image import Grid
from gpuscan.reporting.index import write_index
from gpuscan.result.display import Display, Preview
from gpuscan.result.record import Details
from tests.reporting.results import KINDS, brain, made, points
from tests.synthetic import WHITE, noise

HOSTILE = '<img src=x onerror="console.error(1)"></script>{{7*7}}&é'
RANKS = "#peaks tbody td:first-child"


@pytest.fixture
def show(browser, tmp_path):
    def opened(result, width=1280):
        result.save(tmp_path, overwrite=True)
        browser.open(tmp_path / "report.html", width)
        return browser

    yield opened
    assert browser.complaints == []
    assert browser.requests == [(tmp_path / "report.html").as_uri()]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_draws_on_a_phone(show, kind):
    result = made(kind)
    page = show(result, width=390)
    assert (len(result.peaks) == 0) == (kind in ("no peak", "too few draws"))
    assert page.value("document.documentElement.scrollWidth") == 390
    assert min(page.each(".drawing", "node.children.length")) > 0
    assert len(page.each(RANKS)) == min(len(result.peaks), 10)
    page.each(".choice button", "node.click()")
    text = page.value("document.querySelector('main').innerHTML.replace(/data:[^\"]*/g, '')")
    assert not any(word in text for word in ("NaN", "undefined", "Infinity", "None", ">nan"))


def test_sorting_and_choosing(show):
    result = made("picture")
    page = show(result)
    assert page.each(RANKS) == ["1", "2"] and result.peaks["stat"][1] < 0
    before = page.each("#peak .drawing > svg:not(:last-child)", "node.innerHTML")
    page.click("#peaks th:nth-child(2)")
    assert page.each(RANKS) == ["2", "1"]
    page.click("#peaks tbody tr")
    assert page.each("#peak strong") == ["Peak 2"]
    assert not set(page.each("#peak .drawing > svg:not(:last-child)", "node.innerHTML")) & set(
        before
    )
    page.click("#peaks th:nth-child(2)")
    assert page.each(RANKS) == ["1", "2"]
    for kind in ("keyDown", "keyUp"):
        page.value("document.querySelector('[aria-current]').focus()")
        page.call("Input.dispatchKeyEvent", type=kind, key="ArrowUp")
    assert page.each("#peak strong") == ["Peak 1"]


@pytest.mark.parametrize(
    ("order", "flips"), [((0, 1, 2), ()), ((0, 1, 2), (0,)), ((2, 0, 1), (0, 1))]
)
def test_a_signal_on_the_left_is_drawn_on_the_side_marked_left(show, order, flips):
    page = show(gpuscan.scan(brain(order, flips), fwhm=(6, 18), **WHITE))
    shot = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB")).astype(int)
    for figure in ("#overview", "#peak"):
        for plane, near, far in (("xy", "L", "R"), ("xz", "L", "R"), ("yz", "A", "P")):
            panel = f"{figure} [data-plane={plane}]"
            letters = dict(
                zip(page.each(f"{panel} text"), page.centres(f"{panel} text"), strict=True)
            )
            box = page.each(panel, "node.getBoundingClientRect().toJSON()")[0]
            pixels = shot[
                int(box["top"]) : int(box["bottom"]), int(box["left"]) : int(box["right"])
            ]
            warm = box["left"] + np.nonzero(pixels[..., 0] - pixels[..., 2] > 90)[1].mean()
            assert abs(warm - letters[near][0]) < 0.7 * abs(warm - letters[far][0])
            assert page.centres(f"{panel} [data-chosen]")[0][0] == pytest.approx(warm, abs=8)


def test_outlines_have_the_fitted_size_and_voxels_their_true_shape(show):
    result = made("brain")
    page, size = show(result), "[node.getBBox().width, node.getBBox().height]"
    image = page.each("#overview [data-plane=xz] image", size)[0]
    outline = page.each("#overview [data-plane=xz] [data-chosen]", size)[0]
    assert image[0] / image[1] == pytest.approx(48 / 60, rel=1e-3)
    assert np.array(outline) * 48 / image[0] == pytest.approx(result.peaks["fwhm"][0], rel=0.01)


def test_clicking_a_peak_in_the_overview_and_saving_that(show):
    page = show(made("picture"))
    page.click("#overview [data-plane] > svg > text:last-child")
    assert page.each("#peak strong") == ["Peak 2"]
    page.value("HTMLAnchorElement.prototype.click = () => {}")
    page.value("URL.createObjectURL = (file) => ((window.saved = file), '')")
    page.click("#overview .save")
    drawing = ElementTree.fromstring(page.value("saved.text()"))
    assert len(drawing.findall(".//{*}image")) == 1 and "x (pixel)" in drawing.itertext()


def test_names_stay_text(show):
    table = points([HOSTILE, "y"])
    result = gpuscan.events(table, columns=[HOSTILE, "y"], fwhm=(3, 8))
    result.options["table"], result.warnings = "a\udcff" + HOSTILE.replace("/", ""), [HOSTILE]
    page = show(result)
    assert page.each("h1") == ["a\\udcff" + HOSTILE.replace("/", "")]
    assert HOSTILE in page.each("#overview text") and HOSTILE in page.each("#warnings li")[0]
    assert page.each("img") == []


def test_5000_peaks_in_a_huge_image_without_maps(show, tmp_path):
    one, rng = made("picture"), np.random.default_rng(0)
    peaks = np.resize(one.peaks, 5001)
    peaks["rank"] = np.arange(1, 5002)
    peaks["i"], peaks["j"] = rng.uniform(0, 16383, (2, 5001))
    picture = Preview(noise((1024, 1024)).astype(np.float32), np.full(2, 7.5), np.full(2, 16.0))
    parts = {"details": Details({}, None), "display": Display(source=[picture])}
    page = show(replace(one, peaks=peaks, grid=Grid((16384, 16384), (1, 1)), **parts))
    assert (tmp_path / "report.html").stat().st_size < 3e6
    assert "all 5,001 are in peaks.tsv" in page.value("document.body.innerText")
    page.click(".pager [data-step='1']")
    page.click("#peaks tbody tr")
    assert page.each("#peak strong") == ["Peak 11"]


def test_an_index_of_10000_items(browser, tmp_path):
    from gpuscan.reporting.thumbnail import thumbnails

    rows = [f"run/{n}.tif\tok\t{n / 1000}\t{1 / (n + 1)}\t{n % 2}\tSame.\t" for n in range(9999)]
    rows.append(f"'=<b>x\tfailed\t\t\t0\t\t{HOSTILE.replace(chr(34), '')}")
    header = "input\tstatus\tstat_max\tp_value\tpeaks\twarnings\treason"
    (tmp_path / "summary.tsv").write_text("\n".join([header, *rows, ""]), encoding="utf-8")
    counts = {"items": 10_000, "ok": 9999, "failed": 1, "with_peaks": 4999, "peaks": 4999}
    facts = {"counts": counts, "warnings": [], "options": {"alpha": 0.05}, "version": "1"}
    (tmp_path / "batch.json").write_text(json.dumps(facts))
    (tmp_path / "thumbnails").mkdir()
    for row in range(200):
        (tmp_path / f"thumbnails/{row}.jpg").write_bytes(thumbnails([made("picture")])[0])
    assert gpuscan.report(tmp_path) == write_index(tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 2e6

    browser.open(tmp_path / "report.html")
    names = "#items tbody td:nth-child(3)"
    assert browser.each(names)[:2] == ["run/0.tif", "run/1.tif"] and len(browser.each(names)) == 25
    assert browser.value("document.images[0].decode().then(() => document.images[0].naturalHeight)")
    assert browser.each("#warnings li") == ["For every image: Same."]
    assert len(browser.requests) <= 26 and all(url.startswith("file:") for url in browser.requests)
    browser.click("#items th:nth-child(6)")
    assert browser.each(names)[0] == "run/9998.tif"
    browser.click("#find")
    browser.call("Input.insertText", text="failed")
    assert browser.each(names) == ["=<b>x"]
    assert browser.complaints == []
