"""What the noise is: one class for each model.

Importing a model of one image registers it. Of those with one name, the last is asked first.
"""

from gpuscan.models import counts, map, picture

__all__ = ["counts", "map", "picture"]
