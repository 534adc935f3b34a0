"""Holm and false-discovery-rate corrections across the items of a batch."""

import numpy as np

from gpuscan.arrays import Floats


def adjust_items(p: Floats, method: str) -> Floats:
    """Return Holm's or Benjamini and Hochberg's adjusted p-values. NaN marks an untested item."""
    count = np.count_nonzero(~np.isnan(p))
    order, ranks = np.argsort(p, kind="stable")[:count], np.arange(1, count + 1)
    adjusted = np.full(len(p), np.nan)
    if method == "holm":
        adjusted[order] = np.maximum.accumulate(p[order] * ranks[::-1])
    else:
        adjusted[order] = np.minimum.accumulate((p[order] * count / ranks)[::-1])[::-1]
    return np.minimum(adjusted, 1)


def adjust_peaks(p: Floats, owners: Floats, items: Floats, method: str, alpha: float) -> Floats:
    """Return adjusted p-values for peaks. `items` are all adjusted items, `owners` each peak's.

    An item with a signal may hold false peaks too, so Holm's steps do not carry over, and each of
    m items keeps α/m. Under FDR each of the R items found has Rα/m (Benjamini & Bogomolov,
    arXiv:1106.3670).
    """
    count = np.count_nonzero(~np.isnan(items))
    found = 1 if method == "holm" else max(int(np.count_nonzero(items <= alpha)), 1)
    return np.minimum(np.maximum(p * count / found, owners), 1)
