"""One result of every kind."""

import functools
from dataclasses import replace

import nibabel
import numpy as np

import gpuscan
from gpuscan.result.display import Display
from gpuscan.result.record import Details
from gpuscan.result.underlay import with_underlay
from tests.synthetic import WHITE, bump, ellipsoid, noise, signal, two_signals

SHAPE = (24, 26, 20)


def brain(order=(0, 1, 2), flips=()):
    """One head, with a signal on its left and to the front, stored in any order."""
    values = (noise(SHAPE) + signal(SHAPE, (6, 17, 10), 2, 16)) * ellipsoid(SHAPE)
    affine = nibabel.affines.from_matvec(np.diag([2.0, 2, 3]), [-23, -25, -28])
    turn = [[order[axis], -1 if axis in flips else 1] for axis in range(3)]
    return nibabel.Nifti1Image(values.astype(np.float32), affine).as_reoriented(np.array(turn))


def anatomy():
    """Finer than `brain`, and bright on the left only."""
    values = np.ones((48, 52, 60), np.float32)
    values[:24] = 9
    return nibabel.Nifti1Image(values, nibabel.affines.from_matvec(np.eye(3), [-23.5, -25.5, -29]))


def points(names, centre=(30, 20, 25), low=0):
    rng, count = np.random.default_rng(0), len(names)
    values = np.vstack(
        [rng.uniform(0, 50, (500, count)), rng.normal(centre[:count], 1.5, (80, count))]
    )
    return dict(zip(names, (values + low).T, strict=True))


def _cases():
    marks = ["ill" if n >= 500 or n % 9 == 0 else "well" for n in range(580)]
    return gpuscan.events(points("xy") | {"state": marks}, mark="state", case="ill", fwhm=(5, 12))


def _stripe():
    rows, columns = np.indices((28, 32))
    return noise((28, 32)) + 2 * np.exp(-((rows - 8 - 0.3 * columns) ** 2) / 3)


_MAKERS = {
    "line": lambda: gpuscan.scan(two_signals((300,))),
    "picture": lambda: gpuscan.scan(two_signals((40, 44))),
    "no peak": lambda: gpuscan.scan(noise((40, 44)), **WHITE),
    "one width": lambda: gpuscan.scan(two_signals((40, 44)), fwhm=5, tail="negative"),
    "one plane": lambda: gpuscan.scan(
        noise((3, 40, 44)) + two_signals((40, 44)), mask=np.indices((3, 40, 44))[0] == 1
    ),
    "brain": lambda: gpuscan.scan(brain(), fwhm=(6, 18), **WHITE),
    "underlay": lambda: with_underlay(made("brain"), anatomy()),
    "raw": lambda: gpuscan.scan(1e6 + noise((64, 64)) + 9 * bump((64, 64), (20, 40), 2)),
    "counts": lambda: gpuscan.scan(
        np.random.default_rng(0).poisson(1 + 6 * bump((40, 44), (9, 30), 2)), noise="poisson"
    ),
    "binary": lambda: gpuscan.scan(
        noise((40, 44)) + 4 * bump((40, 44), (9, 30), 3) > 1, noise="bernoulli"
    ),
    "group": lambda: gpuscan.group(noise((12, 24, 24)) + 2 * bump((24, 24), (8, 15), 2), draws=99),
    "too few draws": lambda: gpuscan.group(noise((12, 24, 24)), draws=5),
    "residuals": lambda: gpuscan.scan(
        two_signals((24, 24)), residuals=noise((30, 24, 24), 1), stat="t", df=30
    ),
    "times": lambda: gpuscan.events(points("t"), columns="t"),
    "cases": _cases,
    "cloud": lambda: gpuscan.events(points("xyz"), fwhm=(12, 20)),
    "sky": lambda: gpuscan.events(points(["ra", "dec"], low=np.array([100, -25])), fwhm=(3, 8)),
    "intervals": lambda: gpuscan.windows(two_signals((300,)), size=(1, 12)),
    "coronal": lambda: gpuscan.scan(brain().slicer[:, 17:18], **WHITE),
    "tiny units": lambda: gpuscan.scan(1e-12 * two_signals((40, 44)), spacing=1e-9),
    "two groups": lambda: gpuscan.group(
        noise((9, 24, 24)) + 3 * bump((24, 24), (8, 15), 2),
        versus=noise((9, 24, 24), 1),
        inference="ec",
    ),
    "boxes": lambda: gpuscan.windows(two_signals((40, 44)), size=(1, 8)),
    "lines": lambda: gpuscan.windows(_stripe(), shape="line"),
    "discs": lambda: gpuscan.windows(points("xy"), shape="disc", size=6, inference="formula"),
    "cylinders": lambda: gpuscan.windows(
        points("xyt"), shape="cylinder", size="8,8", columns="x,y,t", inference="formula"
    ),
    "no maps": lambda: replace(made("picture"), details=Details({}, None)),
    "peaks only": lambda: replace(made("brain"), details=Details({}, None), display=Display()),
}
KINDS = list(_MAKERS)


@functools.cache
def made(kind):
    return _MAKERS[kind]()
