"""Whole scans on every back end, and what they move and hold."""

import tracemalloc

import h5py
import numpy as np
import pytest

import gpuscan
from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.cuda import CudaBackend
from gpuscan.tools.workloads import make_workload
from tests.synthetic import WHITE, assert_same_peaks, ellipsoid, known, noise, two_signals


@pytest.mark.parametrize(
    ("shape", "masked", "blur", "options"),
    [
        ((300,), False, 0, WHITE),
        ((45, 70), True, 0, {}),
        ((17, 19, 21), True, 1.1, known(1.1)),
    ],
    ids=["1-D", "2-D estimated", "3-D smooth"],
)
def test_a_scan_agrees_with_the_cpu(backend_name, tmp_path, shape, masked, blur, options):
    image, mask = two_signals(shape, blur=blur), ellipsoid(shape) if masked else None
    options = options | {"mask": mask, "sigma": (1.3, 3), "scales": 4, "save_fields": True}
    got = gpuscan.scan(image, backend=backend_name, output=tmp_path / "got", **options)
    cpu = gpuscan.scan(image, backend="cpu", threads=1, output=tmp_path / "cpu", **options)
    assert got.backend == backend_name
    assert_same_peaks(got.peaks, cpu.peaks)
    with h5py.File(tmp_path / "got/fields.h5") as a, h5py.File(tmp_path / "cpu/fields.h5") as b:
        layers, expected = a["stat"][()], b["stat"][()]
    np.testing.assert_allclose(layers, expected, rtol=0, atol=1e-4)
    np.testing.assert_allclose(got.maps["stat_max"], cpu.maps["stat_max"], rtol=0, atol=1e-4)
    # Counts can differ only at a threshold that rounding has moved a voxel across.
    same = [np.array_equal(layers >= b, expected >= b) for b in cpu.ec.thresholds]
    assert np.mean(same) > 0.9
    np.testing.assert_array_equal(got.ec.observed[same], cpu.ec.observed[same])
    np.testing.assert_array_equal(got.ec.layer_observed[:, same], cpu.ec.layer_observed[:, same])


def test_the_image_goes_up_once_and_no_layer_comes_down(cuda_on_host):
    image = two_signals((400, 400)).astype(np.float32)
    result = gpuscan.scan(image, sigma=(1.5, 3), scales=3, backend="cuda", **WHITE)
    counters = cuda_on_host.counters
    assert len(result.peaks) >= 2
    assert [size for size in counters.uploads if size > image.nbytes / 4] == [image.nbytes]
    assert max(counters.downloads) < image.nbytes / 4


@pytest.mark.parametrize("masked", [False, True])
def test_peak_memory_does_not_grow_with_the_scales(masked):
    image = noise((64, 64, 64)).astype(np.float32)
    mask = ellipsoid(image.shape) if masked else None

    def peak_bytes(scales):
        tracemalloc.start()
        try:
            options = {"sigma": (1, 4), "scales": scales, "backend": "cpu", "threads": 1}
            assert gpuscan.scan(image, mask=mask, **options, **WHITE).maps
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_bytes(2)  # Imports and caches are paid for once.
    assert peak_bytes(24) < peak_bytes(5) + image.nbytes


def device_image(kind, stand_in):
    job = make_workload(kind, (160, 170))
    job.options.update(scales=3, sigma=(1.5, 3), backend="auto")
    job.options.pop("noise_sd", None)
    return job, stand_in.module.asarray(job.image)


@pytest.mark.parametrize("kind", ["plain", "raw picture"])
def test_an_image_on_the_device_stays_there(cuda_on_host, kind):
    job, image = device_image(kind, cuda_on_host)
    expected = gpuscan.scan(job.image, **job.options | {"backend": "cuda"})
    cuda_on_host.reset_counters()
    result, moved = gpuscan.scan(image, **job.options), cuda_on_host.counters
    assert result.backend == "cuda" and len(result.peaks)
    assert result.peaks.tobytes() == expected.peaks.tobytes()
    assert not {image.nbytes, 4 * image.size} & {*moved.uploads, *moved.downloads}
    image._data[...] = 0
    np.testing.assert_allclose(result.maps["stat_max"], expected.maps["stat_max"], atol=1e-3)
    np.testing.assert_allclose(result.display.previews[0].values, job.image, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"background": 0.5}, {"stat": "t", "df": 30}])
def test_an_image_on_the_device_that_needs_preparing_is_fetched(cuda_on_host, options):
    values = noise((40, 44))
    values[:3], values[20:24, 20:24] = 0, values[20:24, 20:24] + 6
    options = options | {"backend": "cuda", "scales": 3}
    got, expected = (
        gpuscan.scan(one, **options) for one in (cuda_on_host.module.asarray(values), values)
    )
    assert len(got.peaks) and got.peaks.tobytes() == expected.peaks.tobytes()


@pytest.mark.parametrize("kind", ["plain", "masked", "counts", "local background", "group"])
def test_a_result_keeps_nothing_on_the_device(cuda_on_host, kind):
    job, backend = make_workload(kind, (40, 36)), CudaBackend()
    job.options.update(scales=3)
    result, expected = job.run(backend), job.run(CpuBackend(1))
    backend.device._constants.clear()
    assert cuda_on_host.used_bytes == 0
    np.testing.assert_allclose(
        *(np.abs(one.maps["stat_max"]) for one in (result, expected)), atol=1e-3
    )


def test_a_sweep_is_made_again_if_the_device_had_no_room_for_its_maxima(cuda_on_host, monkeypatch):
    monkeypatch.setattr("gpuscan.search.sweep._SPARE_VALUES", 0)
    crowded = noise((60, 64)) + 9 * np.outer(*(np.cos(np.arange(n) * 1.2) for n in (60, 64)))
    options = {"noise_sd": 1, "noise_fwhm": 0, "sigma": (1, 2), "scales": 3}
    got = gpuscan.scan(crowded, backend="cuda", **options)
    monkeypatch.undo()
    expected = gpuscan.scan(crowded, backend="cpu", **options)
    assert cuda_on_host.counters.launches["smooth_rows"] == 2 * 3 and len(got.peaks) > 300
    np.testing.assert_allclose(
        np.sort(got.peaks["stat"]), np.sort(expected.peaks["stat"]), rtol=1e-4
    )
