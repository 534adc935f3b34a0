"""``--export`` for a batch, from its tables and the outlines that its folder keeps."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuscan.batching.batch_result import Batch
from gpuscan.batching.item_maps import map_folders
from gpuscan.batching.journal import Entry, Journal
from gpuscan.batching.output_folder import OUTLINES, marked
from gpuscan.errors import InputError
from gpuscan.image import Grid
from gpuscan.result.exports import Marks, write_exports


def write_outlines(folder: Path, entries: list[Entry], journal: Journal) -> None:
    """Keep what an export needs beside the tables, since the journal may be deleted."""
    inputs, ellipses = [], [np.zeros((0, 3, 3), np.float32)]
    for (_, key, header), maps in zip(
        entries, map_folders([entry.source for entry in entries]), strict=True
    ):
        facts: dict[str, Any] = {"items": len(header.frames), "stacked": header.stacked}
        rows = []
        for record in (journal.record(key, frame) for frame in header.frames):
            if "reason" in record:
                continue
            if "ellipses" not in record:  # An earlier version scanned it.
                return
            facts |= {name: record[name] for name in ("grid", "x_first")}
            rows += record["ellipses"]
        if rows:
            ndim = len(rows[0])
            ellipses.append(np.zeros((len(rows), 3, 3), np.float32))
            ellipses[-1][:, :ndim, :ndim] = rows
        inputs.append(facts | {"folder": maps.removeprefix("maps/")})
    text = np.frombuffer(json.dumps(inputs).encode(), np.uint8)
    np.savez_compressed(folder / OUTLINES, inputs=text, ellipses=np.concatenate(ellipses))


def export_batch(folder: Path, batch: Batch, programs: Sequence[str]) -> None:
    """Write a folder under ``exports/`` for each input; and like inputs as one sequence."""
    inputs, ellipses = _read_outlines(folder, batch)
    exports, counts, each = marked(folder / "exports"), batch.summary["peaks"], []
    frames, starts = np.repeat(batch.summary["frame"], counts), np.append(0, np.cumsum(counts))
    for facts, stop in zip(inputs, np.cumsum([facts["items"] for facts in inputs]), strict=True):
        if "grid" not in facts:  # It failed.
            continue
        rows, grid = slice(*starts[[stop - facts["items"], stop]]), Grid.from_json(facts["grid"])
        own = ellipses[rows, : len(grid.shape), : len(grid.shape)]
        place = frames[rows] if facts["stacked"] else None, batch.options.get("channel")
        each.append(marks := Marks(batch.peaks[rows], own, grid, facts["x_first"], *place))
        (exports / facts["folder"]).mkdir(parents=True, exist_ok=True)
        write_exports(exports / facts["folder"], marks, programs)
    if len(each) > 1 and len({(m.grid.shape, m.grid.family, m.x_first) for m in each}) == 1:
        own = np.concatenate([marks.ellipses for marks in each])
        whole = each[0]._replace(peaks=batch.peaks, ellipses=own, frames=batch.peaks["frame"])
        # DS9 opens each file by itself, with its own sky coordinates.
        write_exports(exports, whole, [name for name in programs if name != "ds9"])


def _read_outlines(folder: Path, batch: Batch) -> tuple[list[dict[str, Any]], Any]:
    try:
        with np.load(folder / OUTLINES, allow_pickle=False) as file:
            inputs, ellipses = json.loads(file["inputs"].tobytes()), file["ellipses"]
        paths = [Path(facts["folder"]) for facts in inputs]
        if len(ellipses) != len(batch.peaks) or any(p.anchor or ".." in p.parts for p in paths):
            raise ValueError("it does not match the tables")
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(
            f"--export needs the batch's {OUTLINES}, which is damaged, or missing as in a batch "
            "that an earlier version began. Run the batch again with --overwrite."
        ) from error
    return inputs, ellipses.astype(np.float64)
