"""The greatest moving sum, against every position at which the sum can change."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuscan.search.windows.point_scan import MovingSums

SHAPES = {
    "interval": (1, 0),
    "rectangle": (2, 0),
    "box": (3, 0),
    "disc": (2, 2),
    "cylinder": (3, 2),
}
NUDGE = 1e-7


def flat_centres(values, length, taken=()):
    """Points either side of each end of a window, and those that just touch one that is taken."""
    edges = np.concatenate([values - 0.5, values + 0.5, [0.5, length - 0.5]])
    spots = np.concatenate([edges - NUDGE, edges + NUDGE, np.add.outer(taken, [-1, 1]).ravel()])
    return np.unique(np.clip(spots, 0.5, length - 0.5))[:, None]


def disc_centres(middles, radii, extent):
    """Points all round each crossing of two rims, or of a rim and the region's edge."""
    spots = [*itertools.product(*((0.5, side - 0.5) for side in extent)), *middles]
    for (a, r), (b, s) in itertools.combinations(zip(middles, radii, strict=True), 2):
        if abs(r - s) < (d := np.linalg.norm(b - a)) < r + s:
            along, unit = (d * d + r * r - s * s) / (2 * d), (b - a) / d
            across = np.sqrt(r * r - along**2) * unit[::-1] * [1, -1]
            spots += [a + along * unit + across, a + along * unit - across]
    for (a, r), axis in itertools.product(zip(middles, radii, strict=True), (0, 1)):
        spots.append(a + r * np.eye(2)[axis])
        for edge, side in itertools.product((0.5, extent[axis] - 0.5), (-1, 1)):
            if abs(edge - a[axis]) < r:
                other = a[1 - axis] + side * np.sqrt(r * r - (edge - a[axis]) ** 2)
                spots.append((edge, other)[:: 1 - 2 * axis])
    turn = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    ring = 100 * NUDGE * np.column_stack([np.cos(turn), np.sin(turn)])
    return np.clip((np.array(spots)[:, None] + ring).reshape(-1, 2), 0.5, extent - 0.5)


def within(centres, points, reach):
    return np.linalg.norm(centres[:, None] - points, axis=2) <= reach


def brute_force(points, marks, extent, round_axes, taken):
    groups = [[0, 1]] * bool(round_axes) + [[axis] for axis in range(round_axes, len(extent))]
    held, clash = np.ones((1, len(points)), bool), np.ones((1, len(taken)), bool)
    for axes in groups:
        own, others = points[:, axes], taken[:, axes]
        if len(axes) == 2:
            radii = [0.5] * len(own) + [1] * len(others)
            centres = disc_centres(np.vstack([own, others]), radii, extent[:2])
        else:
            centres = flat_centres(own[:, 0], extent[axes[0]], others[:, 0])
        both = np.unique(
            np.hstack([within(centres, own, 0.5), within(centres, others, 1 - NUDGE / 9)]), axis=0
        )
        count = len(held) * len(both)
        held = (held[:, None] & both[:, : len(own)]).reshape(count, -1)
        clash = (clash[:, None] & both[:, len(own) :]).reshape(count, -1)
    return (held @ marks)[~clash.any(axis=1)].max(initial=-np.inf)


@pytest.mark.parametrize("kind", ["counts", "lack", "signed"])
@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_best_windows_are_those_of_brute_force(shape, kind, seed):
    rng, (ndim, round_axes) = np.random.default_rng(seed), SHAPES[shape]
    extent = rng.uniform(1, rng.choice([2, 3, 9]), ndim)
    points = rng.random((rng.integers(1, 13), ndim)) * extent
    points[-1, :2] = points[0, :2]
    # In a vast region the bins are wider than the window.
    extent[-1] += rng.choice([0, 0, 1e6])
    marks = (
        rng.normal(size=len(points))
        if kind == "signed"
        else np.full(len(points), 1.0 if kind == "counts" else -1.0)
    )
    sums, taken = MovingSums(points, marks, extent, round_axes), []
    for _ in range(3):
        centres = np.reshape([sums.centre(window) for window in taken], (-1, ndim))
        expected = brute_force(points, marks, extent, round_axes, centres)
        if (window := sums.best(taken)) is None:
            assert expected == -np.inf
            break
        assert window.total == pytest.approx(expected, abs=1e-9)
        taken.append(window)


def test_many_points_against_a_sweep():
    rng = np.random.default_rng(0)
    points, marks = rng.random((300, 2)) * 3, rng.normal(size=300)
    across, down = (within(flat_centres(line, 3), line[:, None], 0.5) for line in points.T)
    best = MovingSums(points, marks, np.array([3.0, 3.0]), 0).best([])
    assert best.total == pytest.approx((across * marks @ down.T).max())


def test_on_a_lattice_a_box_holds_one_end_and_a_disc_its_rim():
    points, extent = np.argwhere(np.ones((30, 30))) * 0.1, np.array([2.9, 2.9])
    assert MovingSums(points, np.ones(900), extent, 0).best([]).total == pytest.approx(100)
    rim = np.array([[0.5, 1], [1.5, 1], [1.3, 1.4], [0.7, 0.6]])
    assert MovingSums(rim, np.ones(4), extent, 2).best([]).total == 4


def test_marks_that_cancel_at_each_site_do_not_stall_the_search():
    rng = np.random.default_rng(0)
    points = np.tile(rng.random((40, 3)) * [3, 3, 0], (2, 1))
    points[40:, 2] = 0.2
    best = MovingSums(
        points + np.array([0, 0, 1.5]), np.repeat([1.0, -1.0], 40), np.array([3, 3, 1.8]), 2
    )
    assert best.best([]).total >= 5
