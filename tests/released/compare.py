"""List the differences between a record and what is found now."""

import json
import math
import os
import re
from pathlib import Path

HERE = Path(__file__).parent
EXACT = os.environ.get("GPUSCAN_EXACT") == "1"
"""On the machine that made the records: allow no rounding, and no new keys."""

_RELATIVE, _ABSOLUTE = 1e-4, 1e-5
# One voxel that rounds across a threshold, or into another layer, changes these by a whole step.
_STEPPED = re.compile(r"\.(fwhm_best|significant|observed|layer_observed)\.moments")
_INTERVAL = re.compile(r"_(low|high)$")
_P_VALUE = re.compile(r"\.(p_value|p_fwe|p_unc|p_batch|simulated_p_value)$")
_DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")


def read(name):
    return json.loads((HERE / name).read_text(encoding="utf-8"))


def differences(old, new, path="", exact=EXACT, scale=0):
    """Yield a line for each value of `old` that `new` lacks or has changed."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                scale = old.get("sum_of_sizes", 0) if key.startswith("sum") else 0
                yield from differences(value, new[key], f"{path}.{key}", exact, scale)
            else:
                yield f"{path}.{key}: is gone; was {value!r}"
        if exact:
            yield from (f"{path}.{key}: is new: {new[key]!r}" for key in new if key not in old)
    elif isinstance(old, list) and isinstance(new, list):
        if path.endswith(".columns") and not exact:
            new = new[: len(old)]
        if len(old) != len(new):
            yield f"{path}: had {len(old)} items, has {len(new)}"
            yield from (f"{path}: lost {item!r}" for item in old[len(new) :])
            yield from (f"{path}: gained {item!r}" for item in new[len(old) :])
        for number, pair in enumerate(zip(old, new, strict=False)):
            yield from differences(*pair, f"{path}[{number}]", exact)
    elif not _same(old, new) and (exact or not _close(old, new, path, scale)):
        yield f"{path}: was {old!r}, is {new!r}"


def _same(old, new):
    return old == new and isinstance(old, bool) == isinstance(new, bool)


def _close(old, new, path, scale):
    if isinstance(old, str) and isinstance(new, str):
        return _same_words(old, new)
    if not (isinstance(old, float) and type(new) in (int, float)):
        return False
    if _P_VALUE.search(path) and min(old, new) > 0:
        return math.isclose(math.log(old), math.log(new), rel_tol=_RELATIVE, abs_tol=1e-3)
    relative = 1e-3 if _STEPPED.search(path) or _INTERVAL.search(path) else _RELATIVE
    return math.isclose(old, new, rel_tol=relative, abs_tol=max(_ABSOLUTE, relative * scale))


def _same_words(old, new):
    """Let a printed decimal round the other way in its last digit."""
    before, after = _DECIMAL.split(old), _DECIMAL.split(new)
    if before[::2] != after[::2]:
        return False
    for first, second in zip(before[1::2], after[1::2], strict=True):
        digits, _, exponent = first.partition("e")
        step = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        if exponent.startswith("-"):  # A p-value far in the tail magnifies its height's rounding.
            step += abs(float(first)) * _RELATIVE * math.log(10) * -int(exponent)
        # With an exponent, a last digit of 0 is not printed.
        if (len(first) != len(second) and not exponent) or abs(
            float(first) - float(second)
        ) > 1.01 * step:
            return False
    return True


def require_none(lines):
    if lines := list(lines):
        raise AssertionError(f"{len(lines)} differences from the record:\n" + "\n".join(lines))
