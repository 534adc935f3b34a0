"""`report`: the page again, from saved files."""

import os
from pathlib import Path
from typing import Any

from gpuscan.errors import InputError
from gpuscan.reporting.page import page
from gpuscan.reporting.render import replace_page
from gpuscan.result.folder import read_record
from gpuscan.result.underlay import with_underlay


def report(folder: str | os.PathLike[str], *, underlay: Any = None) -> Path:
    """Draw ``report.html`` in a result's or a batch's folder, and return its path.

    Nothing is scanned again, and the input files need not exist any more.

    Parameters
    ----------
    folder
        What ``-o`` or `Result.save` wrote. An earlier page there is replaced.
    underlay
        An image to draw the peaks on, such as an anatomical scan in the same space.
    """
    folder = Path(folder)
    folder = folder.parent if folder.name in ("result.json", "batch.json") else folder
    if not (folder / "batch.json").is_file():
        return replace_page(folder, page(with_underlay(read_record(folder), underlay)))
    if underlay is not None:
        raise InputError(f"{folder} holds a batch, whose index has no underlay; leave it out.")
    from gpuscan.reporting.index import write_index

    return write_index(folder)
