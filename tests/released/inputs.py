"""The synthetic files that the recorded runs read. A change here invalidates the records."""

import zlib
from pathlib import Path

import nibabel
import numpy as np
import tifffile
from astropy.io import fits
from scipy import ndimage

PLANE, VOLUME, WIDE, SUBJECT = (56, 64), (20, 22, 18), (150, 170), (24, 26)
AFFINE = np.array([[-2.0, 0, 0, 20], [0, 2, 0, -22], [0, 0, 3, -24], [0, 0, 0, 1]])


def stream(name):
    """Each input has its own numbers, from the generator whose output NumPy has frozen."""
    return np.random.RandomState(zlib.crc32(name.encode()))


def noise(name, shape, sigma=0):
    values = ndimage.gaussian_filter(stream(name).standard_normal(shape), sigma, mode="wrap")
    return values / values.std()


def blob(shape, centre, sigma):
    offsets = np.moveaxis(np.indices(shape), 0, -1) - centre
    return np.exp(-0.5 * ((offsets / sigma) ** 2).sum(-1))


def ball(shape, radius):
    return blob(shape, (np.array(shape) - 1) / 2, radius) > np.exp(-0.5)


def spots(shape):
    return blob(shape, np.multiply(shape, 0.33), 1.6) + 0.6 * blob(
        shape, np.multiply(shape, 0.62), 3
    )


def signals(shape):
    return spots(shape) - 0.8 * blob(shape, np.multiply(shape, (0.7, 0.25, 0.4)[: len(shape)]), 2)


def nifti(values, intent=None, affine=AFFINE):
    image = nibabel.Nifti1Image(np.asarray(values, "f4"), affine)
    image.header.set_xyzt_units("mm")
    if intent:
        image.header.set_intent(*intent)
    return image


def sky(values):
    header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.6, "CRVAL2": 22.0}
    header |= {"CRPIX1": 32, "CRPIX2": 28, "CDELT1": -0.01, "CDELT2": 0.01}
    return fits.PrimaryHDU(np.asarray(values, "f4"), fits.Header(header))


def ramp(shape):
    return np.broadcast_to(np.linspace(1, 3, shape[-1]), shape)


def _maps():
    z = noise("z", VOLUME, 1) + 7 * signals(VOLUME)
    white = noise("white", PLANE) + 4 * signals(PLANE)
    coarse = AFFINE @ np.diag([2, 2, 2, 1])
    return {
        "z.nii": nifti(z * ball(VOLUME, 10), ("z score",)),
        "t.nii": nifti(1.05 * z, ("t test", (15,))),
        "f.nii": nifti(z**2, ("f test", (2, 30))),
        "unmarked.nii": nifti(3 * z),
        "mask.nii": nifti(ball(VOLUME, 8)),
        "coarse-mask.nii": nifti(ball((10, 11, 9), 4.2), affine=coarse),
        "sheet.nii": nifti(np.indices(VOLUME)[2] == 6),
        "shell.nii": nifti(ball(VOLUME, 7) & ~ball(VOLUME, 5.6)),
        "anatomy.nii": nifti(100 * blob(VOLUME, 10, 6)),
        "white.npy": white,
        "null.npy": noise("null", PLANE),
        "smooth.npy": noise("smooth", PLANE, (1.2, 1.8)) + 7 * signals(PLANE),
        "series.npy": noise("series", (400,)) + 5 * signals((400,)),
        "holes.npy": np.where(blob(PLANE, (20, 28), 4) > 0.5, np.nan, white * ball(PLANE, 28)),
        "clipped.npy": np.minimum(white + 6 * spots(PLANE), 4),
        "uneven.npy": noise("uneven", PLANE) * ramp(PLANE) ** 2 + 2 * noise("lumps", PLANE, 3),
        "pair.npy": noise("pair", PLANE) + 5 * sum(blob(PLANE, (28, j), 2) for j in (28, 36)),
        "offset.npy": white + 10,
        "sloped.npy": white + ramp(PLANE),
        "ramp.npy": ramp(PLANE),
        "disc.npy": ball(PLANE, 25),
        "zeros.npy": np.zeros(PLANE),
        "ones.npy": np.ones(PLANE),
        "tiny.npy": noise("tiny", (5, 6)),
        "wide.npy": noise("wide", WIDE, 1) + 7 * signals(WIDE),
        "wide-mask.npy": ball(WIDE, 72),
        "wide-corner.npy": np.indices(WIDE).sum(0) < 130,
        "wide-ramp.npy": ramp(WIDE),
        "movie.npy": np.stack([noise(f"frame {n}", PLANE) + n * spots(PLANE) for n in range(4)]),
    }


def _pictures():
    def camera(name, mean):
        return stream(name).poisson(mean) + 100 + 2 * noise(name + " read", mean.shape)

    shape = (96, 104)
    lit = 40 + 500 * blob(shape, (50, 80), 40) + 250 * spots(shape)
    ridge = 150 * blob(shape, (80, 0), (1.5, 1e4)) + 4000 * blob(shape, (22, 78), 11) ** 2
    pictures = {
        "cells.tif": camera("cells", lit),
        "saturated.tif": np.minimum(camera("saturated", lit + ridge), 950),
        "dark.tif": 200 + 5 * noise("dark", shape) - 40 * spots(shape),
        "grainy.tif": 300 + 9 * noise("grainy", shape, 1) + 120 * spots(shape),
        "wide-cells.tif": camera("wide cells", 60 * ramp(WIDE) + 150 * spots(WIDE)),
    }
    pet = nifti(50 + 2 * noise("pet", (28, 30, 26)) + 20 * spots((28, 30, 26)))
    # Whole grey levels tie, and a noise estimate then depends on how the machine sorts ties.
    others = {"pet.nii": pet, "whole.tif": pictures["dark.tif"].astype("u2")}
    return {name: values.astype("f4") for name, values in pictures.items()} | others


def _counts():
    def poisson(name, mean):
        return stream(name).poisson(mean)

    def binary(name, chance):
        return (stream(name).uniform(size=chance.shape) < chance).astype("u1")

    counts = poisson("counts", 3 + 12 * spots(PLANE))
    bar = np.zeros(PLANE)
    bar[12:20, 30:42] = 1
    rows, columns = np.indices((32, 36))
    line = np.exp(-0.5 * ((rows - 0.4 * columns - 8) / 1.3) ** 2)
    return {
        "counts.npy": counts,
        "chip.npy": counts * ball(PLANE, 27),
        "sparse.npy": poisson("sparse", 0.01 + 1.5 * spots(PLANE)),
        "lumpy.npy": poisson("lumpy", 6 * np.exp(0.4 * noise("lumpy rate", PLANE, 1.5))),
        "deficit.npy": poisson("deficit", 12 + 13 * signals(PLANE)),
        "photons.fits": sky(poisson("photons", ramp(PLANE) + 10 * spots(PLANE))),
        "model.fits": sky(ramp(PLANE)),
        "exposure.fits": sky(500 * ramp(PLANE) * ball(PLANE, 30)),
        "decays.nii": nifti(poisson("decays", 2 + 8 * spots(VOLUME))),
        "coarse-rate.nii": nifti(np.full((11, 12, 10), 16), affine=AFFINE @ np.diag([2, 2, 2, 1])),
        "defects.npy": 255 * binary("defects", 0.1 + 1.3 * spots(PLANE)),
        "wide-counts.npy": poisson("wide counts", ramp(WIDE) + 10 * spots(WIDE)),
        "wide-defects.npy": binary("wide defects", 0.1 + 1.3 * spots(WIDE)),
        "bar.npy": noise("bar", PLANE) + 1.2 * bar,
        "bar-green.npy": 2 * noise("green", PLANE) - 1.5 * bar,
        "bar-counts.npy": poisson("bar counts", 5 + 4 * bar),
        "bar-binary.npy": binary("bar binary", 0.2 + 0.6 * bar),
        "line.npy": noise("line", line.shape) + 1.5 * line,
        "line-counts.npy": poisson("line counts", 2 + 3 * line),
        "line-binary.npy": binary("line binary", 0.1 + 0.6 * line),
        "line-mask.npy": ball(line.shape, 16),
    }


def _groups():
    def cohort(name, effects, shape=SUBJECT):
        return np.stack(
            [noise(f"{name} {n}", shape, 0.9) + e * spots(shape) for n, e in enumerate(effects)]
        )

    ages = stream("ages").randint(20, 70, 14)
    small = (12, 14, 12)
    files = {
        f"s{n:02}.nii": nifti(values)
        for n, values in enumerate(cohort("volumes", [4] * 10, small) * ball(small, 6.5))
    }
    residuals = cohort("residuals", [0] * 21)
    residuals -= residuals.mean(0)
    effect = noise("effect", SUBJECT, 0.9) + 9 * spots(SUBJECT)
    task = cohort("task", [3.5] * 12)
    patchy = task * ramp(SUBJECT) ** 2
    patchy[3, :3, :4], patchy[:, 20:22, 2:5] = np.nan, 1
    return files | {
        "task.npy": task,
        "patchy.npy": patchy,
        "four.npy": cohort("four", [0] * 4),
        "rest.npy": cohort("rest", [0] * 12),
        "few.npy": cohort("few", [6] * 5),
        "many.npy": cohort("many", [0.8] * 102),
        "unequal.npy": task * np.geomspace(0.3, 4, 12)[:, None, None],
        "flow.npy": (50 + cohort("flow", [5] * 8)) * np.linspace(0.8, 1.3, 8)[:, None, None],
        "baseline.npy": 50 + cohort("baseline", [0] * 8),
        "study.npy": cohort("study", 6 * (np.arange(14) % 2) + ages / 6),
        "study.csv": {"group": ["controls", "patients"] * 7, "sex": [*"ffmm" * 3, *"fm"]}
        | {"age": ages},
        "matrix.csv": {"a": [1, 0] * 7, "b": [0, 1] * 7, "both": [1] * 14},
        "files.csv": {"file": [f"s{n:02}" for n in range(9, -1, -1)], "age": ages[:10]}
        | {"id": range(10), "site": ["north", "south"] * 4 + ["north", "North"]},
        "residuals.npy": residuals,
        "first-level.npy": effect / np.sqrt((residuals**2).sum(0) / 20),
    }


def _points():
    def scatter(name, count, low, high, centre, spread, extra=50):
        rng, axes = stream(name), len(centre)
        cluster = rng.normal(centre, spread, (extra, axes))
        return np.vstack([rng.uniform(low, high, (count, axes)), cluster]).T

    x, y = scatter("plane", 600, 0, (100, 80), (30, 50), 3)
    ill = stream("ill").uniform(size=650) < np.where(np.hypot(x - 60, y - 30) < 15, 0.9, 0.15)
    marks = noise("marks", (650,)) + 2.5 * (np.hypot(x - 70, y - 55) < 9)
    lon, lat = scatter("earth", 500, (-10, 40), (10, 55), (-3, 47), 0.4)
    ra, dec = scatter("band", 500, (5, -20), (175, 20), (60, 5), 1.5)
    return {
        "points.csv": {"x": x, "y": y, "status": np.where(ill, "ill", "well"), "anomaly": marks},
        "coded.csv": {"x": x, "y": y, "code": np.where(ill, 1, 2 + np.arange(650) % 2)},
        "sources.csv": dict(
            zip(
                ("ra", "dec"),
                scatter("sky", 400, (83.3, 21.8), (83.9, 22.2), (83.5, 22.1), 0.015),
                strict=True,
            )
        ),
        "repeats.csv": {"east": x.round(), "north": y.round()},
        "times.csv": {"x": scatter("times", 400, 0, 1000, (420,), 4, 30)[0]},
        "space.csv": dict(zip("xyz", scatter("space", 700, 0, 40, (12, 25, 20), 2), strict=True)),
        "earth.csv": {"lon": lon, "lat": lat, "day": stream("days").randint(0, 100, 550)},
        "band.csv": {"ra": ra, "dec": dec},
        "county.csv": {"x": [0, 95, 100, 45, 5], "y": [0, 5, 60, 80, 70]},
        "country.csv": {"lon": [-9, 8, 9, -8], "lat": [41, 42, 54, 53]},
        "population.npy": ramp((20, 25)),
        "land.npy": ball((80, 100), 42),
    }


def write(folder: Path) -> None:
    for name, value in (_maps() | _pictures() | _counts() | _groups() | _points()).items():
        path = folder / name
        match path.suffix:
            case ".npy":
                np.save(path, value.astype("f4") if value.dtype.kind == "f" else value)
            case ".nii":
                value.to_filename(path)
            case ".tif":
                tifffile.imwrite(path, value)
            case ".fits":
                value.writeto(path)
            case ".csv":
                rows = [value, *zip(*value.values(), strict=True)]
                cells = ([f"{c:.4f}" if isinstance(c, float) else str(c) for c in r] for r in rows)
                path.write_text("".join(",".join(row) + "\n" for row in cells))
    (folder / "broken.tif").write_text("This is no picture.")
