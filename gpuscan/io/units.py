"""Units of length, as files spell them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10, "inch": 0.0254}
_SPELLINGS = {"um": "µm", "μm": "µm", "micron": "µm", "angstrom": "Å", "in": "inch", "meter": "m"}
_SPELLINGS |= {"centimeter": "cm", "millimeter": "mm", "micrometer": "µm", "nanometer": "nm"}


def _unit_name(stated: Any) -> str:
    """Return a unit of length in its usual spelling; ``"unit"`` if it is none."""
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(stated or ""))
    word = text.strip().lower().removesuffix("s").replace("metre", "meter")
    if word in ("", "pixel", "px"):
        return "unit"
    return word if word in _METRES else _SPELLINGS.get(word, text.strip())


def in_one_unit(lengths: Sequence[tuple[Any, Any] | None]) -> tuple[tuple[float | None, ...], str]:
    """Return each axis's (size, unit) as a step in the last one's unit, and that unit."""
    given = [
        (float(item[0]), _unit_name(item[1])) if item and 0 < float(item[0] or 0) < np.inf else None
        for item in lengths
    ]
    known = [item for item in given if item]
    if all(item == (1.0, "unit") for item in known):
        return (), "pixel"
    unit = known[-1][1]
    return tuple(item and item[0] * unit_ratio(item[1], unit) for item in given), unit


def unit_ratio(unit: str, other: str) -> float:
    """Return how many of `other` make one `unit`; 1 if either is not a known length."""
    return _METRES[unit] / _METRES[other] if unit in _METRES and other in _METRES else 1.0
