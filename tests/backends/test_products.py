"""Linear combinations of a field's items, against NumPy in float64."""

import numpy as np
import pytest

from gpuscan.backends.protocol import Projections
from gpuscan.backends.selection import select_backend
from tests.backends.fields import SHAPES, noise


def assert_close(got, expected):
    assert got.shape == expected.shape
    np.testing.assert_allclose(got, expected, rtol=1e-5, atol=1e-5, equal_nan=True)


def orthonormal(draws, directions, items):
    return np.linalg.qr(noise((draws, items, directions), 1).astype(float))[0].swapaxes(1, 2)


@pytest.mark.parametrize("squared", [False, True])
def test_item_sum(backend, squared):
    for shape in [*SHAPES, (37, 9, 15)]:
        field, weights = noise(shape), noise(shape[0], 1).astype(float)
        field[..., 7:10] = np.nan
        got = backend.download(backend.item_sum(backend.upload(field), weights, squared))
        assert_close(got, np.tensordot(weights, field.astype(float) ** (1 + squared), 1)[None])


@pytest.mark.parametrize("unused", [[0], [2], [0, 1, 3, 4]])
def test_items_of_no_weight_are_not_read(backend, unused):
    field, weights = noise((5, 300)), np.arange(1.0, 6)
    weights[unused] = 0
    expected = weights @ field
    field[unused] = np.nan
    assert_close(backend.download(backend.item_sum(backend.upload(field), weights)), expected[None])


@pytest.mark.parametrize("normed", [False, True])
@pytest.mark.parametrize(
    ("draws", "directions", "shape"),
    [(1, 1, (2, 1)), (101, 1, (19, 9, 15)), (65, 3, (33, 3, 5, 11)), (3, 2, (9, 8300))],
)
def test_projection_extremes(backend, draws, directions, shape, normed):
    field, weights = noise(shape), orthonormal(draws, directions, shape[0])
    field[..., 7:10] = np.nan
    norms = np.sum(field**2, axis=0, keepdims=True)
    parts = weights @ field.reshape(len(field), -1)
    values = parts[:, 0]
    if normed:
        values = values / np.sqrt(norms.ravel() - np.sum(parts[:, 1:] ** 2, axis=1))
    given = backend.upload(norms) if normed else None
    got = backend.projection_extremes(Projections(weights), backend.upload(field), given)
    assert_close(got, np.column_stack([np.nanmin(values, axis=1), np.nanmax(values, axis=1)]))


@pytest.mark.parametrize(("effects", "added"), [(0, 0), (0, 2), (1, 0), (3, 1), (5, 0)])
def test_project(backend, effects, added):
    field, weights = noise((19, 9, 15)), orthonormal(67, 5, 19)
    field[..., 7:10] = np.nan
    norms = np.sum(field**2, axis=0, keepdims=True)
    parts, first = np.tensordot(weights, field, 1), max(effects, 1)
    top = np.linalg.norm(parts[:, :effects], axis=1) if effects else parts[:, 0]
    signs = np.where(np.arange(5 - first) < added, 1, -1)
    left = norms + np.tensordot(parts[:, first:] ** 2, signs, (1, 0))
    given = Projections(weights, effects, added), backend.upload(field), backend.upload(norms)
    tops, lefts = map(backend.download, backend.project(*given))
    assert_close(tops, top)
    assert_close(lefts, np.nan_to_num(left))
    ratio = (top / np.sqrt(left)).reshape(67, -1)
    ends = np.column_stack([np.nanmin(ratio, axis=1), np.nanmax(ratio, axis=1)])
    assert_close(backend.projection_extremes(*given), ends)
    assert backend.project(*given[:2], None)[1] is None


def test_voxels_with_nothing_under_the_root_are_skipped(backend):
    field = backend.upload(np.array([[9, 9, 1, -2], [0, 2, 0, 0]]))
    weights = np.eye(2)[None]
    got = backend.projection_extremes(
        Projections(weights), field, backend.upload(np.array([[0, 4, 4, 16]]))
    )
    assert got.tolist() == [[-0.5, 0.5]]
    none_left = backend.projection_extremes(
        Projections(weights), field, backend.upload(np.zeros((1, 4)))
    )
    assert np.isnan(none_left).all()


def test_blocks_outside_the_mask_read_no_field(cuda_on_host):
    backend, cuda_on_host.traffic = select_backend("cuda", None).backend, True
    field, weights = noise((30, 640)), orthonormal(3, 1, 30)
    field[:, :300], field[:, 320:] = np.nan, 0
    norms = np.sum(field**2, axis=0, keepdims=True)
    got = backend.projection_extremes(Projections(weights), *map(backend.upload, (field, norms)))
    ratios = weights[:, 0] @ field[:, 300:320] / np.sqrt(norms[:, 300:320])
    assert_close(got, np.column_stack([ratios.min(axis=1), ratios.max(axis=1)]))
    assert cuda_on_host.counters.traffic["projection_extremes"].least < field.nbytes / 5


def test_threads_change_nothing():
    field, weights = noise((7, 30_000)), orthonormal(20, 2, 7)
    norms = np.sum(field**2, axis=0, keepdims=True)
    one, three = (select_backend("cpu", threads).backend for threads in (1, 3))
    np.testing.assert_array_equal(
        *(
            backend.projection_extremes(Projections(weights), field, norms)
            for backend in (one, three)
        )
    )
