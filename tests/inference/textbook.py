"""Expected Euler characteristics as the papers print them, with SciPy's distributions."""

import numpy as np
from scipy import special, stats


def expected_ec(curvatures, b, df=None):
    """Σ L_d ρ_d(b) up to d = 3, for a Gaussian field or a t field (Worsley 1994)."""
    if df is None:
        single, decay, shapes = stats.norm.sf(b), np.exp(-(b**2) / 2), (1, b, b**2 - 1)
    else:
        single, decay = stats.t.sf(b, df), (1 + b**2 / df) ** (-(df - 1) / 2)
        ratio = special.gamma((df + 1) / 2) / special.gamma(df / 2) / np.sqrt(df / 2)
        shapes = (1, ratio * b, (df - 1) / df * b**2 - 1)
    densities = [single] + [
        shape * decay / (2 * np.pi) ** ((d + 1) / 2) for d, shape in enumerate(shapes, 1)
    ]
    assert not np.any(curvatures[4:])
    return sum(size * density for size, density in zip(curvatures, densities, strict=False))


def rectangle(shape, low, high=None):
    """L_0..L_3 of a grid's rectangle over a range of σ: Siegmund & Worsley (1995), (3.6)."""
    high = low if high is None else high
    half_perimeter, area = sum(shape) - 2, (shape[0] - 1) * (shape[1] - 1)
    edge, face = half_perimeter * np.sqrt(0.5) / low, area * 0.5 / low**2
    r = low / high
    return np.array(
        [
            1,
            edge * (1 + r) / 2 - np.log(r) + face * (1 - r**2) / (4 * np.pi),
            face * (1 + r**2) / 2 + edge * (1 - r),
            face * (1 - r**2) / 2,
        ]
    )
