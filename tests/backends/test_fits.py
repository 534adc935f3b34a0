"""Objects' light and their fit, against the model written out and SciPy's least squares."""

import numpy as np
import pytest
from scipy import optimize

from gpuscan.backends.cpu import fits
from gpuscan.backends.profiles import MOST_OBJECTS, Patches, Problem, gaussians, outlines, radii
from tests.backends.fields import noise

SHAPES = {1: (2, 90), 2: (2, 13, 37), 3: (2, 6, 7, 33)}


def model(parameters, places, count):
    ndim = len(places)
    total = parameters[-1 - ndim] + parameters[-ndim:] @ places
    for row in parameters[: -1 - ndim].reshape(count, -1):
        upper = np.zeros((ndim, ndim))
        upper[np.triu_indices(ndim)] = row[1 + ndim : -1]
        q = np.sum((upper @ (places - row[1 : 1 + ndim, None])) ** 2, axis=0)
        total = total + row[0] * 0.5 ** (q ** np.exp(row[-1]))
    return total


def scene(ndim, count, log_beta):
    """One patch on the second item, the places in it, and a row of objects on a slope."""
    shape, rng = SHAPES[ndim], np.random.default_rng(0)
    patches = Patches.of(np.array([1]), np.zeros((1, ndim)), np.array([shape[1:]]), shape[1:])
    centres = np.outer(8 * np.arange(count) - 4 * (count - 1), np.eye(ndim)[-1])
    rows = gaussians(np.full(count, 300.0), centres, np.full((count, ndim), 2.0))
    rows[:, :-1] += rng.uniform(-0.1, 0.1, rows[:, :-1].shape)
    rows[:, -1] = log_beta
    places = np.indices(shape[1:]).reshape(ndim, -1) - patches.middles.T
    return patches, places, np.append(rows, np.linspace(3, 0.1, 1 + ndim))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_outlines_invert_the_shape(ndim):
    row, upper = scene(ndim, 1, 0)[2][: -1 - ndim], np.zeros((ndim, ndim))
    upper[np.triu_indices(ndim)] = row[1 + ndim : -1]
    expected = np.linalg.inv(upper.T @ upper)
    np.testing.assert_allclose(outlines(row, ndim), expected)
    np.testing.assert_allclose(radii(row, ndim) ** 2, np.diag(expected))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_draw_objects(portable, ndim):
    patch, places, truth = scene(ndim, 2, 0.3)
    truth[-1 - ndim :] = 0
    twice = Patches(*(column[[0, 0]] for column in patch))
    got = portable.download(
        portable.draw_objects(SHAPES[ndim], twice, truth[: -1 - ndim].reshape(2, -1))
    )
    np.testing.assert_allclose(got[1].ravel(), model(truth, places, 2), rtol=1e-4, atol=1e-4)
    assert not got[0].any()


@pytest.mark.parametrize(
    ("ndim", "count", "log_beta"), [(1, 1, 0), (2, 2, 0.4), (3, MOST_OBJECTS, 0)]
)
def test_fits(portable, ndim, count, log_beta):
    patches, places, truth = scene(ndim, count, log_beta)
    values, betas = noise(SHAPES[ndim]), np.arange(len(truth)) % ((len(truth) - 1 - ndim) // count)
    values[1] += model(truth, places, count).reshape(values.shape[1:])
    values[1].flat[5] = np.nan
    betas, known = betas == betas.max(), np.isfinite(values[1]).ravel()
    start = np.where(betas, 0, 1.02 * truth)
    problem = Problem(
        np.array([[start, start - 500, start + 500, 0 * start, 0 * start]]),
        np.array([[0, 0, 1, 1]]),
    )
    fields = portable.upload(values), portable.upload(np.zeros(values.shape)), None
    (found,), (figures,) = portable.fit_patches(*fields, patches, problem)
    free = ~betas | bool(log_beta)

    def residuals(some):
        parameters = start.copy()
        parameters[free] = some
        return (model(parameters, places, count) - values[1].ravel())[known]

    best = optimize.least_squares(residuals, truth[free])
    covariance, got = np.linalg.inv(best.jac.T @ best.jac), found[-1].copy()
    errors = np.sqrt(np.diag(covariance))
    got[-1 - ndim] += figures[0]
    assert np.abs((got[free] - best.x) / errors).max() < 0.05 and not got[~free].any()
    assert (
        np.abs((found[:-1][np.ix_(free, free)] - covariance) / np.outer(errors, errors)).max()
        < 0.02
    )
    assert figures[1] == pytest.approx(2 * best.cost, abs=1e-3 * known.sum() + 0.1)
    assert figures[2] == known.sum() - free.sum()


def test_weights_and_the_noise_that_is_learnt_are_the_twins(portable):
    patches, places, truth = scene(2, 2, 0)
    light = np.zeros(SHAPES[2], np.float32)
    light[1] = model(np.append(truth[:-3], [0, 0, 0]), places, 2).reshape(13, 37)
    values, sds = (
        light + 5 + noise(light.shape) * np.sqrt(2 + light / 4),
        1 + np.abs(noise(light.shape, 1)),
    )
    replaced = np.append(truth[:-3].reshape(2, -1) * [-1, *[1] * 6], [0, 0, 0])
    problem = Problem(
        np.array([[truth, truth - 50, truth + 50, truth**0, replaced]]),
        np.array([[0.1, 0.2, 1.5, 1]]),
    )
    got = portable.fit_patches(*map(portable.upload, (values, light, sds)), patches, problem)
    for one, expected in zip(
        got, fits.fit_patches(values, light, sds, patches, problem), strict=True
    ):
        np.testing.assert_allclose(one, expected, rtol=1e-3, atol=1e-4)


def test_without_objects_gives_back_the_background(portable):
    light = np.float32([[0, 0, 40, 900, 900]])
    scaled, growth = np.float32([[3, 7, 49, 909, 500]]), np.array([0.2])
    measured = np.float32([[3, np.nan, 49, 909, np.nan]])
    values, expected = (
        portable.stabilise(portable.upload(one), growth)
        for one in (scaled, np.float32([[3, 7, 9, 9, 9]]))
    )
    fields = (values, *map(portable.upload, (measured, light, light)))
    got = portable.without_objects(fields, portable.upload(9 * light), np.array([[0.2, 0.2]]))
    np.testing.assert_allclose(*portable.fetch(got, expected), rtol=1e-5)
