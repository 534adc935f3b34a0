"""Changes to the input that must not change the answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuscan
from gpuscan.backends.cpu import CpuBackend, compiled
from gpuscan.engine.images import ImagePipeline
from gpuscan.options import Options
from gpuscan.tools.bench import check_agreement
from gpuscan.tools.workloads import make_workload
from tests.synthetic import WHITE, assert_same_peaks, columns, ellipsoid, noise, two_signals

few = settings(max_examples=12)


@st.composite
def studies(draw):
    """An image of one to three axes, and a lopsided mask."""
    shape = draw(st.sampled_from([(61, 48), (23, 26, 28), (901,), (150, 131)]))
    mask = ellipsoid(shape)
    mask[:3] = False
    return two_signals(shape, draw(st.integers(0, 999)), draw(st.sampled_from([0, 1.1]))), mask


@few
@given(studies(), st.data())
def test_flips_and_transposes(study, data):
    image, mask = study
    order = data.draw(st.permutations(range(image.ndim)))
    axis = data.draw(st.integers(0, image.ndim - 1))
    before = gpuscan.scan(image, mask=mask)
    turned, turned_mask = (np.flip(array, axis).transpose(order) for array in study)
    after = gpuscan.scan(turned, mask=turned_mask)
    np.testing.assert_allclose(
        after.maps["stat_max"], np.flip(before.maps["stat_max"], axis).transpose(order), atol=1e-4
    )
    points = columns(before.peaks, "ijk")
    points[:, axis] = image.shape[axis] - 1 - points[:, axis]
    np.testing.assert_allclose(after.peaks["stat"], before.peaks["stat"], atol=1e-3)
    # Refinement takes the axes in turn, so their order shows in its last digits.
    np.testing.assert_allclose(columns(after.peaks, "ijk"), points[:, order], atol=0.02)


@few
@given(studies(), st.sampled_from([1e-12, -1, 1e9, -1e-60, 1e60]), st.sampled_from([0, 1e6]))
def test_units_sign_and_offset(study, factor, offset):
    image, mask = study
    before = gpuscan.scan(image, mask=mask).peaks
    after = gpuscan.scan((image + offset) * factor, mask=mask, background=offset * factor).peaks
    np.testing.assert_allclose(after["amplitude"], before["amplitude"] * factor, rtol=1e-3)
    after["stat"] *= np.sign(factor)
    assert_same_peaks(after, before)


@few
@given(studies(), st.sampled_from([1e-6, 2.5, 1e4]))
def test_units_of_length(study, step):
    image, mask = study
    before = gpuscan.scan(image, mask=mask, fwhm=(3.5, 9)).peaks
    after = gpuscan.scan(image, mask=mask, fwhm=(3.5 * step, 9 * step), spacing=step).peaks
    np.testing.assert_allclose(columns(after, "xyz"), columns(after, "kji") * step)
    after["fwhm"] /= step
    assert_same_peaks(after, before)


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">i2", "i8", "f2", ">f4", "g"])
def test_dtypes(dtype):
    counts = np.rint(8 * two_signals((61, 48)) + 100)
    expected = gpuscan.scan(counts, background=100).peaks
    assert_same_peaks(gpuscan.scan(counts.astype(dtype), background=100).peaks, expected)


@few
@given(studies(), st.sampled_from([np.asfortranarray, lambda a: np.repeat(a, 2, 0)[::2]]))
def test_memory_order(study, arrange):
    image, mask = study
    before, after = gpuscan.scan(image, mask=mask), gpuscan.scan(arrange(image), mask=arrange(mask))
    assert after.to_dict() == before.to_dict()


@pytest.mark.parametrize("threads", [2, 5])
def test_threads(threads):
    image = two_signals((70, 80, 90))
    one, many = (gpuscan.scan(image, scales=3, threads=n, backend="cpu") for n in (1, threads))
    assert_same_peaks(many.peaks, one.peaks)
    np.testing.assert_allclose(many.maps["stat_max"], one.maps["stat_max"], atol=1e-4)


@pytest.mark.parametrize("outside", [0, np.nan, np.inf])
def test_a_blank_background_is_a_mask(outside):
    mask = np.pad(ellipsoid((50, 56)), 4)
    image = two_signals(mask.shape)
    blanked = gpuscan.scan(np.where(mask, image, outside))
    assert_same_peaks(blanked.peaks, gpuscan.scan(np.where(mask, image, 1e30), mask=mask).peaks)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("options", [{}, {"df": 30}, WHITE | {"noise_sd": 2}], ids=str)
def test_inputs_are_never_modified(dtype, masked, options):
    image, mask = two_signals((40, 44)).astype(dtype), ellipsoid((40, 44))
    before = image.copy(), mask.copy()
    assert gpuscan.scan(image, mask=mask if masked else None, **options).maps
    np.testing.assert_array_equal(image, before[0])
    np.testing.assert_array_equal(mask, before[1])


def test_a_result_does_not_follow_later_changes_to_its_inputs():
    image, mask = two_signals((40, 44)).astype(np.float32), ellipsoid((40, 44))
    expected = gpuscan.scan(image, mask=mask, **WHITE).maps["stat_max"]
    result = gpuscan.scan(image, mask=mask, **WHITE)
    image[:], mask[:20] = 1, False
    np.testing.assert_array_equal(result.maps["stat_max"], expected)


@pytest.mark.parametrize("kind", ["plain", "raw picture"])
def test_frames_that_are_searched_together_get_what_each_gets_alone(kind):
    """Among them are uneven noise, saturation, a border of zeros, a plateau and no signal."""
    image = make_workload(kind, (96, 128)).image.astype(np.float32)
    level = np.median(image, axis=0) * (kind != "plain")
    frames = [image, level + (image - level) * np.linspace(1, 3, 96)[:, None], image[::-1]]
    frames += [image.clip(None, np.quantile(image, 0.996)), image * (np.arange(128) > 9)]
    frames += [level + noise(image.shape) * np.sqrt(level + 1), 3 * image]
    frames = [np.float32(frame) for frame in frames]
    scanner = gpuscan.Scanner(backend="cpu", scales=5)
    together = [*ImagePipeline(Options.of("Scanner", {"backend": "cpu", "scales": 5})).run(frames)]
    assert len({len(record.peaks) for record in together}) > 1
    for frame, record in zip(frames, together, strict=True):
        alone = scanner.scan(frame)
        assert (record.warnings, record.noise) == (alone.warnings, alone.noise)
        assert record.peaks["flags"].tolist() == alone.peaks["flags"].tolist()
        for name in set(alone.columns) - {"flags"}:
            np.testing.assert_allclose(
                record.peaks[name], alone.peaks[name], rtol=1e-9, err_msg=name
            )
        np.testing.assert_array_equal(record.maps["stat_max"], alone.maps["stat_max"])


@pytest.mark.parametrize("kind", ["plain", "masked", "raw picture"])
def test_a_scan_without_the_compiled_code_gives_the_same(kind, monkeypatch):
    job = make_workload(kind, (90, 100))
    expected = job.run(CpuBackend(1))
    # Maps are made when they are first asked for.
    assert expected.maps
    monkeypatch.setattr(compiled, "library", lambda: None)
    got = job.run(CpuBackend(1))
    check_agreement(job, got, expected)
    for name in "amplitude", "x_low", "fwhm_high":
        np.testing.assert_allclose(got.peaks[name], expected.peaks[name], rtol=1e-3)
