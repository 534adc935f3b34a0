"""`load`: whatever kind of result a folder holds."""

import os
from pathlib import Path
from typing import Any

from gpuscan.api.result import Result
from gpuscan.batching.folder import holds_batch
from gpuscan.result.folder import read_record


def load(path: str | os.PathLike[str]) -> Any:
    """Return the `Result`, or the `Batch`, that was saved in the folder `path`."""
    if not holds_batch(Path(path).parent if Path(path).is_file() else Path(path)):
        return Result.of(read_record(path))
    from gpuscan.batching.record import load_batch

    return load_batch(path)
