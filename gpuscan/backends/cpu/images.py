"""From an image as it was stored to one of unit noise: the twins of kernels/images.cu."""

from typing import Any

import numpy as np

from gpuscan.arrays import Array, Floats, Indices
from gpuscan.backends.protocol import LARGEST, LEAST_SHARE, Lattice, LatticeUse


def _column(values: Array, field: Array) -> Array:
    return np.reshape(values, (-1, *[1] * (field.ndim - 1)))


def convert(array: Array, origins: Floats, factors: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.subtract(array, _column(origins, array), dtype=np.float64)
        field = np.multiply(values, _column(factors, array), out=values).astype(np.float32, "C")
    field[~np.isfinite(array)] = np.nan
    return np.clip(field, -LARGEST, LARGEST, out=field)


def census(field: Floats, levels: Floats) -> Floats:
    rows = field.reshape(len(field), -1)
    least, greatest = np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
    counts = [
        np.count_nonzero(rows == np.asarray(one, np.float32)[:, None], 1)
        for one in (levels, least, greatest)
    ]
    missing = np.count_nonzero(np.isnan(rows), axis=1)
    return np.column_stack([missing, counts[0], least, counts[1], greatest, counts[2]])[:, None]


def adjust_by_rows(field: Floats, rows: Floats) -> None:
    offset, factor, low, high = (_column(one, field) for one in rows.astype(np.float32).T)
    with np.errstate(over="ignore"):
        np.clip(
            np.multiply(np.subtract(field, offset, out=field), factor, out=field),
            low,
            high,
            out=field,
        )


def deflate(field: Floats, spreads: Floats, own: Floats) -> None:
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = own / spreads
    field *= _column(np.where((factors > 0) & (factors < 1), factors, 1), field)


def relative_sd(values: Floats, growth: Floats | float) -> Floats:
    return np.sqrt(np.maximum(1 + growth * values, LEAST_SHARE))


def stabilise(field: Floats, growths: Floats) -> Floats:
    """This is the transform of Anscombe (1948), continued as a straight line."""
    growth = _column(growths.astype(np.float32), field)
    with np.errstate(divide="ignore", over="ignore"):
        above = np.maximum(field, (LEAST_SHARE - 1) / growth)
    return (field - above) / LEAST_SHARE**0.5 + 2 * above / (1 + relative_sd(above, growth))


def apply_lattice(
    use: LatticeUse, lattice: Lattice, field: Any = None, other: Any = None, gain: Any = None
) -> Floats:
    image, levels = lattice.spread(len(lattice.firsts)), lattice.levels()
    np.copyto(image, _column(levels, image), where=_column(levels == levels, image))
    if use == "store":
        field = image
    elif use == "divide":
        field /= image
    else:
        np.divide(np.subtract(other, field, out=field), np.sqrt(image), out=field)
    return field if gain is None else np.multiply(field, gain, out=field)


def lattice_at(lattice: Lattice, indices: Indices) -> Floats:
    (values, firsts, each), count = lattice, len(indices)
    item, *places = np.unravel_index(indices, (1 << 20, *map(len, firsts)))
    cells, weights = item[:, None] % len(values), np.ones((count, 1))
    for first, own, place, length in zip(firsts, each, places, values.shape[1:], strict=True):
        taken, size = (
            first[place, None, None] + np.arange(own.shape[1]),
            cells.shape[1] * own.shape[1],
        )
        cells = (cells[..., None] * length + taken).reshape(count, size)
        weights = (weights[..., None] * own[place, None]).reshape(count, size)
    return np.einsum("nc,nc->n", values.take(cells), weights)


def tilted_sums(field: Floats, sign: int, levels: Floats, reach: float) -> Floats:
    rows, sums = field.reshape(len(field), -1), np.zeros(len(field))
    for side in [sign] if sign else [1, -1]:
        item, voxel = np.nonzero(side * rows > levels[0] - reach)
        x = side * rows[item, voxel].astype(np.float64)
        for level in levels:
            near = x > level - reach
            x, item = x[near], item[near]
            sums += np.bincount(item, np.exp(level * (x - level / 2)), len(field))
    return sums[:, None]
