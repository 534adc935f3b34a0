"""The launching code: its checks and its transfers."""

from contextlib import nullcontext

import numpy as np
import pytest

import gpuscan
from gpuscan.backends.cuda import CudaBackend, device, uploads
from gpuscan.backends.portable import local_maxima
from gpuscan.backends.protocol import AxisFilter, Floors
from gpuscan.filters.gaussian import gaussian_taps
from tests.backends.fields import noise
from tests.harness.stand_in import DeviceArray
from tests.harness.streams import Event, Stream, StreamRace
from tests.synthetic import WHITE, assert_same_peaks, ellipsoid, two_signals


@pytest.fixture
def cuda(cuda_on_host):
    return CudaBackend()


def box(radius, axes):
    return [AxisFilter(np.ones(2 * radius + 1))] * axes


def test_launch_holds_arguments_to_the_declaration(cuda, cuda_on_host):
    gpu = cuda.device
    field, factors = gpu.zeros((1, 3)), gpu.zeros(1)
    for arguments, error, message in [
        ((field, factors), TypeError, "takes 3"),
        ((field, gpu.zeros(1, np.float64), 3), TypeError, "factors must be"),
        ((field, np.zeros(1, np.float32), 3), TypeError, "factors must be"),
        ((field, factors, 2.5), TypeError, "integer"),
        ((field, factors, 2**63), OverflowError, "too large"),
    ]:
        with pytest.raises(error, match=message):
            gpu.launch("rescale", 1, *arguments)
    gpu.launch("rescale", 0, field, factors, 3)
    assert not cuda_on_host.counters.launches


def test_mismatched_fields_never_reach_a_kernel(cuda, cuda_on_host):
    field, small = cuda.upload(noise((2, 9))), cuda.upload(noise((2, 8)))
    for misuse in (
        lambda: cuda.combine("multiply", field, small),
        lambda: cuda.smooth(field, box(1, 1), small),
        lambda: cuda.smooth(field, [AxisFilter(np.ones(3), np.ones(8))]),
        lambda: local_maxima(cuda, [field, small], 0, Floors(1, 0)),
        lambda: local_maxima(cuda, [field], 0, Floors(1, 0, best=small)),
        lambda: local_maxima(cuda, [field, field], -1, Floors(1, 0)),
        lambda: cuda.euler_counts(field, small),
        lambda: cuda.keep_extreme(field, small, field, 0, 1),
    ):
        with pytest.raises(ValueError):
            misuse()
    assert not cuda_on_host.counters.launches


def test_repeated_smoothing_neither_transfers_nor_waits(cuda, cuda_on_host):
    field = cuda.upload(noise((1, 9, 10, 11)))
    for _ in range(2):
        cuda_on_host.reset_counters()
        cuda.smooth(field, [AxisFilter(np.ones(5), np.ones(n)) for n in (9, 10, 11)], field)
    counters = cuda_on_host.counters
    assert (counters.uploads, counters.downloads, counters.synchronisations) == ([], [], 0)
    assert counters.launches == {"smooth_columns": 2, "smooth_rows": 1}


@pytest.mark.parametrize("sigma", [1.5, 6, 9, 12, 20])
def test_four_blocks_of_a_column_filter_fit_a_t4(cuda, cuda_on_host, sigma):
    for length in (91, 700):
        filters = [AxisFilter(gaussian_taps(sigma)), AxisFilter(np.ones(1))]
        cuda.smooth(cuda.upload(np.ones((1, length, 2))), filters)
    assert 0 < 4 * cuda_on_host.counters.shared_bytes["smooth_columns"] <= 64 << 10


def test_the_cache_of_constants_drops_the_least_recently_used(cuda, cuda_on_host, monkeypatch):
    monkeypatch.setattr(device, "_CONSTANT_BYTES", 10_000)
    for length in (1000, 1001, 1000, 1002, 1000, 1001):
        cuda.device.constant(np.ones(length))
    assert cuda_on_host.counters.uploads == [4000, 4004, 4008, 4004]


@pytest.mark.parametrize(
    ("count", "launches", "waits"), [(0, 1, 1), (256, 1, 1), (257, 1, 2), (4500, 2, 3)]
)
def test_few_maxima_take_one_wait_and_overflow_reruns_once(
    cuda, cuda_on_host, count, launches, waits
):
    field = cuda.upload(np.arange(2 * count + 1)[None] % 2)
    found = local_maxima(cuda, [field], 0, Floors(1, 1))
    np.testing.assert_array_equal(found, 2 * np.arange(count, dtype=np.int64) + 1, strict=True)
    assert cuda_on_host.counters.launches == {"find_maxima": launches}
    assert cuda_on_host.counters.synchronisations == waits


def test_constants_give_way_when_memory_is_short(cuda, cuda_on_host):
    cuda_on_host.memory_limit = 6000
    cuda.device.constant(np.ones(1000))
    assert cuda.device.zeros(1000).nbytes == 4000


def test_a_mask_goes_up_as_bits(cuda, cuda_on_host):
    cuda.upload(np.ones((1, 33, 35), bool))
    assert cuda_on_host.counters.uploads == [145]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(device, "_OVERLAPPED_BYTES", 100)
    monkeypatch.setattr(uploads, "_PIECE_BYTES", 160)


@pytest.mark.parametrize("shape", [(2, 9, 10), (1, 3, 50), (1, 333)], ids=str)
def test_a_large_upload_goes_in_pieces_of_any_layout(cuda, cuda_on_host, small_pieces, shape):
    values = np.asfortranarray(noise(shape), np.float64)
    field, expected = cuda.device.upload(values), values.astype(np.float32)
    values[:] = 0
    assert max(cuda_on_host.counters.uploads) <= 160 and not cuda_on_host.counters.synchronisations
    np.testing.assert_array_equal(cuda.device.download(field), expected, strict=True)


def doubled(gpu, values):
    field = gpu.upload(values)
    gpu.launch("rescale", 1, field, gpu.constant([2]), values.size)
    return field


def test_an_upload_does_not_wait_for_queued_kernels(cuda, cuda_on_host, small_pieces):
    first = doubled(cuda.device, noise((1, 30)))
    kernel_done = cuda_on_host.stream.record()
    # This one has so many pieces that the host must wait for the first of them.
    cuda.device.upload(noise((1, 400)))
    assert cuda_on_host.counters.event_waits and not kernel_done.done
    np.testing.assert_allclose(cuda.device.download(first), 2 * noise((1, 30)), rtol=1e-6)


@pytest.mark.parametrize(
    "missing",
    [None, (Stream, "wait_event"), (Event, "synchronize"), (uploads.Uploads, "_release")],
    ids=["none", "before the kernels", "before staging again", "before reusing memory"],
)
def test_uploads_need_each_of_their_events(cuda, small_pieces, monkeypatch, missing):
    if missing:
        monkeypatch.setattr(*missing, lambda *arguments: None)
    with pytest.raises(StreamRace) if missing else nullcontext():
        for seed in range(2):
            doubled(cuda.device, noise((1, 400), seed))
        cuda.device.synchronize()


def test_a_constant_is_not_handed_to_another_stream(cuda, cuda_on_host):
    for _ in range(2):
        with cuda_on_host.module.cuda.Stream(non_blocking=True):
            doubled(cuda.device, noise((1, 30)))
            doubled(cuda.device, noise((1, 30)))
    assert cuda_on_host.counters.uploads.count(4) == 2


def test_long_constants_that_differ_in_one_value_are_told_apart(cuda, cuda_on_host):
    for value in (0, 1, 0):
        values = np.zeros(5000, np.uint8)
        values[1] = value
        np.testing.assert_array_equal(cuda.device.constant(values, np.uint8).get(), values)
    assert len(cuda_on_host.counters.uploads) == 2


def test_several_arrays_come_down_with_one_wait(cuda, cuda_on_host):
    sent = [np.arange(6, dtype=np.int16).reshape(2, 3), np.zeros(0), np.ones(5, np.float32)]
    got = cuda.device.download_all([cuda.device.upload(one, one.dtype) for one in sent])
    for pair in zip(got, sent, strict=True):
        np.testing.assert_array_equal(*pair, strict=True)
    assert cuda_on_host.counters.synchronisations == 1


class UsersArray(DeviceArray):
    """As a CuPy array does, it takes any slice, and refuses to become a NumPy array unasked."""

    def __getitem__(self, key):
        return UsersArray(self._data[key], self._owner)


def assert_scans_device_arrays(send):
    image, mask = np.asfortranarray(two_signals((45, 50))), ellipsoid((45, 50))
    options = WHITE | {"sigma": (1.5, 3), "scales": 3}
    sent, expected = send(image.copy("F")), gpuscan.scan(image, mask=mask, backend="cpu", **options)
    for name in ("cuda", "cpu"):
        got = gpuscan.scan(sent, mask=send(mask), backend=name, **options)
        assert_same_peaks(got.peaks, expected.peaks)
    np.testing.assert_array_equal(sent.get(), image)


def test_an_array_on_the_device_is_scanned(cuda_on_host):
    assert_scans_device_arrays(lambda array: UsersArray(array, cuda_on_host))


def test_events_may_be_on_the_device(cuda_on_host):
    points = np.random.default_rng(0).random((60, 2))
    options = {"fwhm": (0.2, 0.3), "scales": 2, "backend": "cpu"}
    expected = gpuscan.events(points, **options).stat_max
    columns = {name: UsersArray(points[:, n], cuda_on_host) for n, name in enumerate("xy")}
    for table in (UsersArray(points, cuda_on_host), columns):
        assert gpuscan.events(table, **options).stat_max == expected


def test_a_cuda_error_in_fetching_an_input_is_not_called_damage(cuda_on_host):
    cuda_on_host.fail("get", RuntimeError("cudaErrorIllegalAddress"))
    with pytest.raises(RuntimeError, match=r"^cudaErrorIllegalAddress$"):
        gpuscan.scan(UsersArray(noise((20, 20)), cuda_on_host), backend="cpu")


@pytest.mark.gpu
@pytest.mark.parametrize("backend_name", ["gpu"], indirect=True)
def test_a_cupy_array_is_scanned(backend_name):
    assert_scans_device_arrays(pytest.importorskip("cupy").asarray)
