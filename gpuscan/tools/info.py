"""`info`: versions and back ends."""

import platform
from importlib import metadata

from gpuscan._version import __version__
from gpuscan.answer import Answer
from gpuscan.backends.selection import describe_backends


def info() -> Answer:
    """Return the versions in use, the back ends, and why one is not available."""
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "nibabel", "h5py")}
    system = {"python": platform.python_version(), "platform": platform.platform()}
    return Answer(version=__version__, **system, libraries=libraries, backends=describe_backends())
