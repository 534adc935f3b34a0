import numpy as np
import pytest

from gpuscan.backends.portable import extremes
from gpuscan.backends.protocol import Factor, Remapping
from tests.backends.fields import SHAPES, holed, noise

over_shapes = pytest.mark.parametrize("shape", SHAPES[::2], ids=str)


@pytest.mark.parametrize("dtype", ["u1", ">i2", "f8", "?"])
def test_upload_takes_any_dtype_and_order(backend, dtype):
    array = np.asfortranarray(np.arange(24).reshape(2, 3, 4).astype(dtype))
    field = backend.upload(array)
    assert field.shape == (2, 3, 4)
    np.testing.assert_array_equal(backend.gather(field, np.arange(24)), array.ravel())
    np.testing.assert_array_equal(backend.download(field), array.astype(np.float32), strict=True)


@over_shapes
@pytest.mark.parametrize("shared", [True, False], ids=["one right", "a right each"])
def test_combine(backend, shape, shared):
    left, right = holed(shape), holed((1 if shared else shape[0], *shape[1:]), 1, step=0.5)
    expected = {
        "multiply": left * right,
        "subtract": left - right,
        "over_root": left / np.sqrt(np.where(right > 0, right, np.nan), dtype=np.float64),
    }
    for operation, values in expected.items():
        result = backend.combine(operation, backend.upload(left), backend.upload(right))
        np.testing.assert_allclose(backend.download(result), values, rtol=2e-7)


@over_shapes
def test_a_mask_goes_up_whole(backend, shape):
    mask = noise(shape) > 0
    np.testing.assert_array_equal(backend.download(backend.upload(mask)), mask)


@over_shapes
def test_mix(backend, shape):
    values, total = holed(shape), None
    parts = [(values, values[:1] + 1), (2 - values, values[-1:])]
    for field, factor in parts:
        total = backend.mix(total, backend.upload(field), backend.upload(factor))
    np.testing.assert_allclose(backend.download(total), sum(a * b for a, b in parts), atol=1e-5)


@over_shapes
def test_rescale(backend, shape):
    values, factors = holed(shape), np.array([0.3, -2, 7])[: shape[0]]
    field = backend.upload(values.copy())
    backend.rescale(field, factors)
    expected = [item * np.float32(factor) for item, factor in zip(values, factors, strict=True)]
    np.testing.assert_array_equal(backend.download(field), expected)


@pytest.mark.parametrize("index_shape", [(0,), (0, 4), (1,), (37, 9)], ids=str)
def test_gather(backend, index_shape):
    values = holed((2, 9, 11))
    indices = np.random.default_rng(0).integers(values.size, size=index_shape[::-1]).T
    got = backend.gather(backend.upload(values), indices)
    np.testing.assert_array_equal(got, values.ravel()[indices], strict=True)


def test_gather_refuses_an_index_beyond_the_field(backend):
    with pytest.raises(IndexError):
        backend.gather(backend.upload(noise((2, 5))), np.array([3, 10]))


@pytest.mark.parametrize("shape", SHAPES[:4], ids=str)
def test_extremes(backend, shape):
    values = holed(shape)
    values[0] -= 10
    values[1] += 10
    expected = [(np.nanmin(item), np.nanmax(item)) for item in values]
    np.testing.assert_array_equal(extremes(backend, backend.upload(values)), expected)


def test_extremes_of_nan_infinity_and_zero(backend):
    values = np.array([[np.nan, -np.nan], [np.inf, -np.inf], [0, np.nan]])
    expected = [[np.nan, np.nan], [-np.inf, np.inf], [0, 0]]
    np.testing.assert_array_equal(extremes(backend, backend.upload(values)), expected)


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_keep_extreme(backend, sign):
    shape = (2, 35, 37)
    layers = np.stack([holed(shape, seed, step=0.5) for seed in range(4)])
    best, labels = backend.upload(np.full(shape, np.nan)), backend.upload(np.full(shape, -1))
    for label, layer in enumerate(layers):
        backend.keep_extreme(best, labels, backend.upload(layer), label, sign)
    merit = np.nan_to_num(sign * layers if sign else np.abs(layers), nan=-np.inf)
    winner = merit.argmax(axis=0)
    expected = np.take_along_axis(layers, winner[None], 0)[0]
    np.testing.assert_array_equal(backend.download(best), expected)
    np.testing.assert_array_equal(
        backend.download(labels), np.where(np.isnan(expected), -1, winner)
    )


@over_shapes
def test_trim(backend, shape):
    values, margins = holed(shape), [2, 0, 3][: len(shape) - 1]
    padded = np.pad(values, [(0, 0), *((m, m) for m in margins)])
    np.testing.assert_array_equal(
        backend.download(backend.trim(backend.upload(padded), margins)), values
    )


@over_shapes
@pytest.mark.parametrize("least", [-np.inf, 0.5])
def test_remap(backend, shape, least):
    x, sizes, cap = 3 * holed(shape), *np.abs(noise((2, 1, *shape[1:]), 1))
    rows, columns = np.linspace(1, 2, sizes.size // shape[-1]), np.linspace(2, 1, shape[-1])
    knots = np.linspace(-2, 2, 41)
    slope, shift = np.cos(knots), np.sin(knots)
    table = np.column_stack(
        [part for f in (slope, shift) for part in (f, np.diff(f, append=f[-1]))]
    )
    field = backend.upload(x.copy())
    factor = Factor(rows, columns, backend.upload(sizes))
    backend.remap(field, factor, backend.upload(cap), Remapping(-2, 0.1, np.float32(table)), least)

    g = sizes * np.outer(rows, columns).reshape(sizes.shape)
    g = np.where(x < 0, np.minimum(g, cap), g)
    t = np.arcsinh(x * g)
    mapped = x * np.interp(t, knots, slope) + np.clip(g * np.interp(t, knots, shift), -0.5, 0.5)
    np.testing.assert_allclose(backend.download(field), np.where(x >= least, mapped, x), atol=2e-5)
