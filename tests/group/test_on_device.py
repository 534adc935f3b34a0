"""A cohort on the back end: what it costs a device, and that it loses nothing there."""

import gc

import numpy as np
import pytest
from scipy import stats

import gpuscan
from gpuscan.models import cohort
from tests.group.studies import SEARCH, assert_map, study

UNSMOOTHED = {"fwhm": 4, "noise_fwhm": 4, "draws": 20}


@pytest.mark.parametrize("options", [{}, {"inference": "ec"}, {"statistic": "cluster"}], ids=str)
def test_a_result_leaves_the_cohort_off_the_device(cuda_on_host, tmp_path, options):
    images = study(24, (30, 32), height=2)
    options = {"scales": 3, "backend": "cuda", "draws": 20} | options
    gpuscan.group(images, **options)  # The device keeps its constants.
    gc.collect()
    before = cuda_on_host.used_bytes
    result = gpuscan.group(images, **options)
    gc.collect()
    assert cuda_on_host.used_bytes - before < 8 * 4 * images[0].size
    result.save(tmp_path, save_fields=True, no_report=True)
    assert (tmp_path / "fields.h5").exists()


def test_each_image_goes_up_once_as_it_is_and_adds_no_wait(cuda_on_host):
    waits = []
    for count in 8, 16:
        images = (1000 + 100 * study(count, (30, 33))).astype(np.int16)
        cuda_on_host.reset_counters()
        gpuscan.group(images, backend="cuda", **UNSMOOTHED)
        counters = cuda_on_host.counters
        assert counters.uploads.count(images[0].nbytes) == count
        assert max(counters.uploads) < images.nbytes * 2
        waits.append(counters.synchronisations)
    assert waits[1] <= waits[0]


@pytest.mark.parametrize("order", "CF")
def test_a_large_mean_that_varies_from_voxel_to_voxel_costs_no_digits(backend_name, order):
    noise, level = study(12), 1e9 * (2 + study(1, seed=1)[0] ** 2)
    first, second = (
        [np.array(one + level, order=order) for one in half] for half in (noise[:6], noise[6:])
    )
    result = gpuscan.group(
        first, versus=second, variance="voxel", relative_mask=0, backend=backend_name, **UNSMOOTHED
    )
    assert_map(result, stats.ttest_ind(noise[:6], noise[6:]).statistic)


def test_images_of_mixed_orders_and_types_taken_a_few_at_a_time(monkeypatch):
    images = np.rint(50 * study(9, height=2)) + 0.5
    images[:, :2] = np.nan
    expected = gpuscan.group(images, **SEARCH)
    monkeypatch.setattr(cohort, "_BYTES_AT_ONCE", images[0].nbytes)
    mixed = [
        np.array(one, ("f8", ">f4")[n % 2], order="FCC"[n % 3]) for n, one in enumerate(images)
    ]
    assert_map(gpuscan.group(mixed, **SEARCH), expected.maps["stat_max"])
    for earlier in 0, 4:
        with pytest.raises(
            gpuscan.InputError, match=f"10 holds the same values as .* {earlier + 1}"
        ):
            gpuscan.group([*mixed, images[earlier]], **SEARCH)
