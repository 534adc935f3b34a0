"""What is saved, printed and drawn of a group's clusters, and the words for its options."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import gpuscan
from gpuscan.cli import main
from gpuscan.reporting.figures import FigureData, null_chart
from gpuscan.result import wording

ROWS, COLUMNS = np.indices((40, 40))
BLOB = np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 10) ** 2) / (2 * 3**2))
NOISE = np.random.default_rng(0).standard_normal((18, 40, 40))
LEVELS = {"design": {"group": [*"abc"] * 6}}
CASES = {
    "peak": {},
    "cluster": {"statistic": "cluster", "cluster_p": 0.05},
    "tfce": {"statistic": "tfce"},
    "pseudo": {"variance": "smoothed", "variance_fwhm": 6},
    "welch": LEVELS | {"contrast": "a - b"},
    "f": LEVELS | {"contrast": "group"},
    "f ec": LEVELS | {"contrast": "group", "variance": "voxel", "inference": "ec", "draws": None},
}


@functools.cache
def study(case, size=3):
    images = NOISE + size * BLOB * np.resize([2, 0, 1], 18)[:, None, None]
    return gpuscan.group(images, **{"fwhm": (3, 9), "draws": 100, "backend": "cpu"} | CASES[case])


@pytest.mark.parametrize("size", [0, 3])
@pytest.mark.parametrize("case", ["peak", "cluster", "tfce", "f", "pseudo"])
def test_clusters_are_saved_loaded_and_drawn(tmp_path, browser, pyplot, case, size):
    (result := study(case, size)).save(tmp_path)
    loaded = gpuscan.load(tmp_path)
    assert loaded.to_dict() == result.to_dict()
    assert loaded.clusters.dtype.names == result.clusters.dtype.names
    np.testing.assert_array_equal(loaded.display.region_offsets, result.display.region_offsets)
    assert len((tmp_path / "clusters.tsv").read_text().splitlines()) == 1 + len(result.clusters)
    assert len(result.clusters) or not size
    browser.open(tmp_path / "report.html")
    shown = browser.each("#clusters tbody td:nth-child(2)", "Number(node.textContent)")
    assert shown == result.clusters["voxels"].tolist() and not browser.complaints
    loaded.plot()
    assert ("<th>voxels" in loaded._repr_html_()) == bool(shown)


@pytest.mark.parametrize("case", ["peak", "cluster", "tfce"])
def test_only_significant_voxels_are_coloured(case):
    result = study(case)
    (raster,) = next(v for v in FigureData(result).views if v.name == "Statistic").whole
    red, _, blue, _ = raster.palette.colours()[raster.levels].T.astype(int)
    np.testing.assert_array_equal(np.abs(red - blue) > 40, result.maps["significant"])
    assert {"peak": " t ", "cluster": "mass", "tfce": "TFCE"}[case] in null_chart(result).x_label
    assert null_chart(result).rules[0].at == result.threshold


@pytest.mark.parametrize(
    ("case", "summary", "method", "cited"),
    [
        ("peak", "consider --variance smoothed", "least-squares fit", ""),
        ("cluster", "clusters formed at |t| > 2.11", "share a face", "Bullmore"),
        ("tfce", "by TFCE score", "E = 0.5, H = 2, 100 steps", "Smith"),
        ("pseudo", "FWHM 6 pixels (pseudo-t)", "giving a pseudo-t", "Nichols"),
        ("welch", "(Welch)", "sign flips of residuals", "Winkler"),
        ("f", "(Brown-Forsythe)", "by an F test", "Brown Winkler"),
        ("f ec", "2 and 15 degrees of freedom", "an F field", "Worsley"),
    ],
)
def test_words_follow_the_options(case, summary, method, cited):
    result = study(case)
    paragraph, references = wording.methods(result)
    assert summary in " ".join([*wording.facts(result).values(), wording.verdict(result)])
    assert method in paragraph
    assert {text.split(",")[0] for text in references} == {"Siegmund", *cited.split()}


def test_words_for_blocks_subjects_and_the_relative_mask():
    result, facts = study("peak"), {"blocks": 3, "subjects": 9, "summarised": True}
    options = result.options | {"relative_mask": 0.8}
    result = replace(result, noise=result.noise | facts, options=options)
    summary, (paragraph, references) = str(wording.facts(result)), wording.methods(result)
    assert "within blocks" in summary and "3 exchangeability blocks" in paragraph
    assert "9 subjects as random" in summary and "random effect" in paragraph
    assert "above 0.8 of" in summary and "above 0.8 of" in paragraph
    assert [text.split(",")[0] for text in references] == ["Holmes", "Siegmund", "Winkler"]


def test_the_terminal_has_clusters_unless_quiet(tmp_path):
    np.save(path := tmp_path / "images.npy", NOISE + 2 * BLOB)
    command = ["group", str(path), "--draws", "50", "--fwhm", "6"]
    assert "cluster  voxels" in CliRunner().invoke(main, command).stdout
    header, *rows = CliRunner().invoke(main, [*command, "--quiet"]).stdout.splitlines()
    assert header.split()[-1] == "cluster" and all(row.split()[-1].isdigit() for row in rows)
