"""Search an image over every position and width, with family-wise p-values.

The names in ``__all__`` and in `gpuscan.theory` are public; all other modules are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gpuscan._version import __version__
from gpuscan.errors import InputError

if TYPE_CHECKING:
    from gpuscan import theory
    from gpuscan.api.calibrate import calibrate
    from gpuscan.api.demo import demo
    from gpuscan.api.events import events
    from gpuscan.api.group import group
    from gpuscan.api.info import info
    from gpuscan.api.power import power
    from gpuscan.api.report import report
    from gpuscan.api.result import Result
    from gpuscan.api.scan import scan
    from gpuscan.api.scanner import Scanner
    from gpuscan.api.threshold import threshold
    from gpuscan.api.windows import windows
    from gpuscan.batching.batch_result import Batch, load
    from gpuscan.batching.run import batch
    from gpuscan.tools.bench import bench

__all__ = [
    "Batch",
    "InputError",
    "Result",
    "Scanner",
    "__version__",
    "batch",
    "bench",
    "calibrate",
    "demo",
    "events",
    "group",
    "info",
    "load",
    "power",
    "report",
    "scan",
    "theory",
    "threshold",
    "windows",
]

_ELSEWHERE = {
    "Batch": "batching.batch_result",
    "batch": "batching.run",
    "Result": "api.result",
    "bench": "tools.bench",
    "Scanner": "api.scanner",
    "load": "batching.batch_result",
}


def __getattr__(name: str) -> Any:
    # Importing on first use keeps ``gpuscan --help`` from loading NumPy.
    if name not in __all__:
        raise AttributeError(f"module 'gpuscan' has no attribute {name!r}")
    if name == "theory":
        return importlib.import_module("gpuscan.theory")
    return getattr(importlib.import_module("gpuscan." + _ELSEWHERE.get(name, f"api.{name}")), name)


def __dir__() -> list[str]:
    return list(__all__)
