"""Fitted ellipses, wherever peaks are marked."""

import io
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from PIL import Image

import gpuscan
from gpuscan.reporting.geometry import Orientation, outlines_of
from gpuscan.reporting.thumbnail import thumbnails
from gpuscan.result.ellipses import ellipses_of
from tests.synthetic import WHITE, noise, tilted

FLAT = np.array([[40.0, 36], [36, 60]])
SOLID = np.array([[20.0, 10, -9], [10, 24, 4], [-9, 4, 16]])
ALONG_PATH = """[...Array(60).keys()].map((n) => node.getPointAtLength(n / 60 *
    node.getTotalLength())).map(({x, y}) => [x, y])"""


def fitted(shape, centre, ellipse, affine=None):
    image = noise(shape) + 30 * tilted(shape, centre, ellipse)
    image = image if affine is None else nibabel.Nifti1Image(image, affine)
    result = gpuscan.scan(image, fwhm=10 if affine is None else 20, tail="positive", **WHITE)
    display = replace(result.display, outlines=ellipse[None], regions=None)
    return replace(result, peaks=result.peaks[:1], display=display)


def picture():
    return fitted((48, 64), (20, 40), FLAT)


def volume():
    return fitted((26, 30, 24), (12, 16, 11), SOLID, np.diag([-2.0, 2, 3, 1]))


def radii(offsets, ellipse):
    return np.sqrt(np.sum(offsets @ np.linalg.inv(ellipse) * offsets, axis=-1))


def test_outlines_are_saved_and_loaded(tmp_path):
    picture().save(tmp_path, no_report=True)
    np.testing.assert_array_equal(gpuscan.load(tmp_path).display.outlines, [FLAT])


def test_a_peak_without_a_fit_keeps_its_circle():
    result = picture()
    result.display.outlines = np.full((1, 2, 2), np.nan)
    np.testing.assert_allclose(ellipses_of(result), [25 * np.eye(2)])


def test_figures_draw_the_ellipse(pyplot):
    result = picture()
    (path,) = result.plot("peaks").axes[0].collections[0].get_paths()
    offsets = path.vertices[:, ::-1] - result.peaks[["i", "j"]].tolist()
    np.testing.assert_allclose(radii(offsets, FLAT), 1)


@pytest.mark.parametrize("plane", [(0, 1), (0, 2), (1, 2)])
def test_a_volume_has_sections_and_shadows(plane):
    result = volume()
    outlines, normal = outlines_of(result, Orientation.of(result), 1), 3 - sum(plane)
    centre, in_mm = outlines.centre[0], SOLID * np.outer([-2, 2, 3], [-2, 2, 3])
    section = np.insert(outlines.rings(plane, centre + 5)[0], normal, centre[normal] + 5, axis=1)
    np.testing.assert_allclose(radii(section - centre, in_mm), 1)
    shadow = outlines.rings(plane)[0] - centre[[*plane]]
    np.testing.assert_allclose(radii(shadow, in_mm[np.ix_(plane, plane)]), 1)
    assert len(outlines.rings(plane, centre + 20)) == 0


@pytest.mark.parametrize("make", [picture, volume])
def test_the_page_draws_what_the_figures_do(browser, tmp_path, make):
    (result := make()).save(tmp_path)
    browser.open(tmp_path / "report.html")
    orientation = Orientation.of(result)
    outlines, up = outlines_of(result, orientation, 1), 1 if orientation.downwards else -1
    for figure, at in ("overview", None), ("peak", outlines.centre[0]):
        paths = browser.each(f"#{figure} [data-chosen]", ALONG_PATH)
        for plane, path in zip(orientation.planes, paths, strict=True):
            shape = np.cov(outlines.rings(plane, at)[0].T)
            found = radii((path - np.mean(path, axis=0)) * [1, up], shape)
            np.testing.assert_allclose(found, found.mean(), rtol=0.03)
    assert browser.complaints == []


@pytest.mark.parametrize("family", ["picture", "fits"])
def test_a_thumbnail_has_the_ellipse(family):
    result = picture()
    result.grid = replace(result.grid, family=family)
    pixels = np.array(Image.open(io.BytesIO(thumbnails([result])[0])), int)
    pixels = pixels if family == "picture" else pixels[::-1]
    ring = (np.argwhere(pixels[..., 0] - pixels[..., 2] > 60) + 0.5) / 2 - 0.5
    found = radii(ring - result.peaks[["i", "j"]].tolist(), FLAT)
    assert len(ring) > 40 and np.abs(found - 1).max() < 0.3
