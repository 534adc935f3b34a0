"""What shortens a command's start and end, and would be rude in another program's process."""

import atexit
import gc
import importlib
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import gpuscan

_NIFTI = (".nii", ".nii.gz", ".hdr", ".img")


def load(command: str, values: Iterable[Any]) -> None:
    """Import what a command needs, given the `values` of its arguments."""
    # Imports make no garbage, yet the collector would go through their objects again and again.
    gc.disable()
    try:
        words = (word for one in values for word in (one if isinstance(one, tuple) else [one]))
        if any(isinstance(word, str) and word.endswith(_NIFTI) for word in words):
            _import_nibabel()
        getattr(gpuscan, command)
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)


def _import_nibabel() -> None:
    """Half its time goes on importing pydicom, for a header extension that gpuscan never reads."""
    modules: dict[str, Any] = sys.modules
    if "pydicom" not in modules:
        modules["pydicom"] = None
        try:
            with suppress(ImportError):  # The reader has a message for that.
                importlib.import_module("nibabel")
        finally:
            del modules["pydicom"]
