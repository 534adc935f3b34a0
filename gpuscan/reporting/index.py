"""The report of a batch, from its folder alone."""

import csv
import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from gpuscan.errors import InputError
from gpuscan.io.result_files import tsv_text
from gpuscan.reporting.render import render, replace_page
from gpuscan.result.formatting import p_text

# Beyond this, the page lists the failures and the strongest items, and the rest are in the table.
MOST_ITEMS = 20_000


def write_index(folder: str | os.PathLike[str]) -> Path:
    """Write ``report.html`` into a finished batch's folder, and return its path."""
    folder = Path(folder)
    try:
        batch = json.loads((folder / "batch.json").read_text(encoding="utf-8"))
        with (folder / "summary.tsv").open(encoding="utf-8", newline="") as file:
            items = [_item(n, row) for n, row in enumerate(csv.DictReader(file, delimiter="\t"))]
        facts = {name: batch[name] for name in ("counts", "warnings", "options", "version")}
    except (OSError, ValueError, LookupError, TypeError, csv.Error) as error:
        raise InputError(
            f"The batch in {folder} is damaged ({error!r}). Run it again with --resume."
        ) from error
    pictures = {path.stem.lstrip("0"): path.name for path in folder.glob("thumbnails/[0-9]*")}
    for item in items:
        item["thumbnail"] = pictures.get(str(item["row"]).lstrip("0"))
    facts["warnings"] += _take_common_note(items)
    strongest = sorted(items, key=lambda item: (item["ok"], item["p"] or 0))[:MOST_ITEMS]
    facts["items"] = sorted(strongest, key=lambda item: item["row"])
    facts["corrected"] = any(item["p_batch"] is not None for item in items)
    facts |= {"verdict": _verdict(facts["counts"]), "pictured": bool(pictures)}
    return replace_page(folder, render("index.html", p_text=p_text, **facts))


def _item(number: int, row: dict[str, str]) -> dict[str, Any]:
    def text(name: str) -> str:
        return tsv_text(row.get(name) or "")

    def real(name: str) -> float | None:
        return float(row[name]) if row.get(name) else None

    return {
        "row": number,
        "input": re.fullmatch(r"(.*[/\\](?=.))?(.*)", text("input"), re.DOTALL),
        "ok": row["status"] == "ok",
        "stat": real("stat_max"),
        "p": real("p_value"),
        "p_batch": real("p_batch"),
        "peaks": int(real("peaks") or 0),
        "note": text("reason") or text("warnings"),
    }


def _take_common_note(items: list[dict[str, Any]]) -> list[str]:
    """Say once what most items would repeat."""
    notes = Counter(item["note"] for item in items if item["ok"] and item["note"])
    note, count = max(notes.items(), key=lambda pair: pair[1], default=("", 0))
    if count < max(len(items) / 2, 3):
        return []
    having = [item for item in items if item["ok"] and note in item["note"]]
    if len(having) < sum(item["ok"] for item in items):
        mark, subject = "* ", f"For the {len(having):,} images marked *"
    else:
        mark, subject = "", "For every image"
    for item in having:
        item["note"] = mark + item["note"].replace(note, "").strip()
    return [f"{subject}: {note}"]


def _verdict(counts: dict[str, int]) -> str:
    found, scanned, peaks = counts["with_peaks"], counts["ok"], counts["peaks"]
    images = f"{scanned:,} image{'s' * (scanned != 1)}"
    text = f"None of {images} has a significant peak"
    if found:
        text = f"{found:,} of {images} {'has' if found == 1 else 'have'} significant peaks"
        text += f", {peaks:,} in all"
    if not scanned:
        return "No image could be scanned."
    return text + f"; {counts['failed']:,} more could not be scanned" * bool(counts["failed"]) + "."
