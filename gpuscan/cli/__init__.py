"""Arguments in, a call to the public API, a table out."""

import gpuscan.cli.searches
import gpuscan.cli.tools  # noqa: F401
from gpuscan.cli.flags import main

__all__ = ["main"]
