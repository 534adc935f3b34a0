"""Calls into the readers' libraries: silent on the terminal, and with one kind of error."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from gpuscan.errors import InputError

# A logger's filter does not see its children's records, so each one that speaks is named.
_LOGGERS = (
    "astropy",
    "imagecodecs",
    "nibabel.global",
    "PIL.TiffImagePlugin",
    "pydicom",
    "pydicom.pixels.decoders.base",
    "pydicom.pixels.utils",
    "tifffile",
)

_lock = threading.Lock()
_depth = 0
_restore = ExitStack()


def _drop(record: logging.LogRecord) -> bool:
    return False


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the libraries; astropy only if it is imported by now.

    The settings are global, so the last thread to leave restores them.
    """
    global _depth
    with _lock:
        _depth += 1
        if _depth == 1:
            _restore.enter_context(warnings.catch_warnings(action="ignore"))
        for name in _LOGGERS:
            if name == "astropy" and name not in logging.root.manager.loggerDict:
                continue  # Asking for it would make it, and astropy must make its own.
            if _drop not in (logger := logging.getLogger(name)).filters:
                logger.addFilter(_drop)
                _restore.callback(logger.removeFilter, _drop)
    try:
        yield
    finally:
        with _lock:
            _depth -= 1
            if _depth == 0:
                _restore.close()


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Run `quietly`, and turn any failure into an `InputError` about the file `name`."""
    try:
        with quietly():
            yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{name} cannot be read (permission denied). Check its owner.") from error
    except MemoryError as error:
        raise InputError(f"{name} does not fit in memory. Crop it, or scan a part.") from error
    except Exception as error:  # Each library has its own errors for a damaged file.
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(
            f"{name} cannot be read ({cause}). It may be truncated or damaged: copy it again."
        ) from error
