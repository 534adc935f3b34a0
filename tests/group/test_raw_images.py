"""Raw intensities and unmasked contrast images, which hold air."""

import nibabel
import numpy as np
import pytest

import gpuscan
from tests.group.studies import AFFINE, smoothed, study

SHAPE = (16, 18, 16)
HEAD = (
    sum(((g - n / 2 + 0.5) / n) ** 2 for g, n in zip(np.indices(SHAPE), SHAPE, strict=True)) < 0.16
)
QUICK = {"fwhm": 8, "draws": 40}


def scans(values):
    return [nibabel.Nifti1Image(one.astype(np.float32), AFFINE) for one in values]


def raw(seed):
    return (2 + 98 * HEAD) * (1 + 0.1 * smoothed(study(6, SHAPE, seed), 3))


def says(result, words):
    return any(words in warning for warning in result.warnings)


def test_raw_intensities_get_a_relative_mask():
    result = gpuscan.group(scans(raw(0)), minus=scans(raw(1)), **QUICK)
    assert result.search["voxels"] == HEAD.sum() and says(result, "raw intensities")
    assert result.options["relative_mask"] == 0.8


def test_the_relative_mask_can_be_switched_off():
    result = gpuscan.group(scans(raw(0)), minus=scans(raw(1)), relative_mask=0, **QUICK)
    assert result.search["voxels"] == HEAD.size and not says(result, "raw intensities")


@pytest.mark.parametrize("masked", [False, True])
def test_contrast_images_with_air_bring_a_hint(masked):
    images = smoothed(study(12, SHAPE), 3) * (HEAD + 0.05 * (not masked))
    result = gpuscan.group(scans(images), **QUICK)
    assert says(result, "air") != masked
    assert result.search["voxels"] == (HEAD.sum() if masked else HEAD.size)
