"""Masks and backgrounds on other grids, against nibabel and astropy."""

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from nibabel.processing import resample_from_to

from gpuscan import InputError
from gpuscan.io.align import mask_on, require_same_grid, values_on
from gpuscan.io.stack import read_image
from tests.synthetic import bump, ellipsoid

SHAPE = (20, 22, 24)
AFFINE = np.array([[-2.0, 0, 0, 19], [0, 2.5, 0, -26], [0, 0, 3, -34], [0, 0, 0, 1]])
TARGET = nibabel.Nifti1Image(np.ones(SHAPE), AFFINE)
OBLIQUE = nibabel.affines.from_matvec(
    1.7 * nibabel.eulerangles.euler2mat(0.2, 0.1), [-40, -55, -45]
)


def image(values, affine):
    return read_image(nibabel.Nifti1Image(values.astype(float), affine))


def test_an_oblique_mask_and_background():
    values = bump((60, 60, 60), 28, 9)
    mask = nibabel.Nifti1Image((values > 0.3).astype(np.uint8), OBLIQUE)
    got, (notice,) = mask_on(read_image(mask), read_image(TARGET))
    np.testing.assert_array_equal(got, resample_from_to(mask, TARGET, order=0).get_fdata())
    assert got.any() and "nearest neighbour" in notice
    smooth = resample_from_to(nibabel.Nifti1Image(values, OBLIQUE), TARGET, 1, cval=np.nan)
    got = values_on(image(values, OBLIQUE), read_image(TARGET))[0]
    inside = np.isfinite(smooth.get_fdata())
    np.testing.assert_allclose(got[inside], smooth.get_fdata()[inside], atol=1e-6)


def test_a_cropped_background_is_exact_and_missing_elsewhere():
    whole = nibabel.Nifti1Image(np.random.default_rng(0).random(SHAPE), AFFINE)
    got, (notice,) = values_on(read_image(whole.slicer[3:, ::-1]), read_image(TARGET))
    np.testing.assert_array_equal(got[3:], whole.get_fdata()[3:])
    assert np.isnan(got[:3]).all() and "voxel for voxel" in notice


def test_a_mask_that_is_elsewhere():
    far = AFFINE + np.outer([1, 0, 0, 0], [0, 0, 0, 500])
    with pytest.raises(InputError, match="do not overlap"):
        mask_on(image(ellipsoid(SHAPE), far), read_image(TARGET))


def test_no_place_in_space_means_aligned_or_an_error():
    got, (notice,) = mask_on(image(ellipsoid(SHAPE), None), read_image(TARGET))
    np.testing.assert_array_equal(got, ellipsoid(SHAPE))
    assert "no place in space" in notice
    with pytest.raises(InputError, match="Reverse the order"):
        mask_on(read_image(ellipsoid(SHAPE).T), read_image(TARGET))


def test_labels_and_probabilities():
    labels = ellipsoid(SHAPE) * np.where(np.arange(24) < 12, 1.0, 20_000)
    got, notices = mask_on(image(labels, AFFINE), read_image(TARGET))
    assert (got.sum(), notices) == (ellipsoid(SHAPE).sum(), [])
    assert "not binary" in mask_on(image(bump(SHAPE, 9, 5), AFFINE), read_image(TARGET))[1][0]


def on_sky(path, values, step, kinds=("GLON-CAR", "GLAT-CAR"), centre=(0, 0)):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt, wcs.wcs.crval = kinds, (-step, step), centre
    wcs.wcs.crpix = (np.array(values.shape[::-1]) + 1) / 2
    fits.writeto(path, values.astype(float), wcs.to_header())
    return read_image(path)


def test_expected_counts_keep_their_total_on_finer_pixels(tmp_path):
    fine = on_sky(tmp_path / "a.fits", np.ones((40, 60)), 0.05)
    coarse = on_sky(tmp_path / "b.fits", bump((20, 30), (9, 15), 2), 0.1)
    assert values_on(coarse, fine, per_voxel=True)[0].sum() == pytest.approx(
        coarse.values.sum(), 1e-4
    )
    with pytest.raises(InputError, match="sky coordinates differ"):
        require_same_grid(on_sky(tmp_path / "c.fits", np.ones((40, 60)), 0.06), fine)


def test_a_disc_in_another_sky_frame_is_the_same_disc(tmp_path):
    galactic = on_sky(tmp_path / "a.fits", np.ones((61, 61)), 0.05)
    radius = np.hypot(*(np.indices((61, 61)) - 30))
    centre = (266.40499, -28.93617)  # The Galactic origin in ICRS.
    disc = on_sky(tmp_path / "b.fits", radius < 20, 0.05, ("RA---TAN", "DEC--TAN"), centre)
    got = mask_on(disc, galactic)[0]
    assert got[radius < 19].all() and not got[radius > 21].any()


def test_a_binned_mask_of_a_calibrated_picture(tmp_path):
    mask = ellipsoid((20, 30)).astype(np.uint8)
    for name, values, per_micron in (
        ("a", np.ones((40, 60), "u1"), 4),
        ("b", mask, 2),
        ("c", mask, 4),
    ):
        options = {"resolution": (per_micron,) * 2, "metadata": {"unit": "um"}}
        tifffile.imwrite(tmp_path / f"{name}.tif", values, imagej=True, **options)
    picture, binned, smaller = (read_image(tmp_path / f"{name}.tif") for name in "abc")
    np.testing.assert_array_equal(mask_on(binned, picture)[0], np.kron(mask, np.ones((2, 2))))
    with pytest.raises(InputError, match="has shape"):
        mask_on(smaller, picture)
    with pytest.raises(InputError, match="spacings differ"):
        require_same_grid(smaller, binned)
