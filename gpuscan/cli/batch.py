"""The command that scans many images."""

from typing import TYPE_CHECKING, Any

import click

from gpuscan.cli import flags, printing, searches

if TYPE_CHECKING:
    from gpuscan.batching.batch_result import Batch

_MOST_ROWS = 40
_MOST_FAILURES = 10
_INTERRUPTED = 130


@click.command(cls=flags.ManyValues)
@click.argument("inputs", nargs=-1, required=True)
@click.option("--jobs", type=int, help="Worker processes. [default: one a core, or one a GPU]")
@click.option("--scheduler", metavar="ADDRESS", help="Use the workers of a Dask scheduler.")
@click.option("--correction", type=flags.one_of("holm", "fdr"), help="Correct across all items.")
@click.option("--resume", is_flag=True, help="Finish the batch that was begun in the folder.")
@click.option("--save-maps", is_flag=True, help="Write each item's maps; a stack's go into HDF5.")
def batch(as_json: bool, **options: Any) -> None:
    """Scan files, folders, patterns, list files and the frames of stacks.

    Each item gets the result of gpuscan scan. One that fails is recorded, the rest go on, and the
    exit status is 1.
    """
    from gpuscan.batching.run import batch as run

    folder, quiet = options["output"], options["quiet"]
    try:
        found = run(**flags.given(options))
    except KeyboardInterrupt:
        remedy = " Add --resume to the same command to finish." if folder else ""
        click.echo(f"Interrupted.{remedy}", err=True)
        raise click.exceptions.Exit(_INTERRUPTED) from None
    if not quiet:
        printing.show_warnings(_warnings(found))
    if as_json:
        printing.show_json(found.to_dict())
    else:
        _show_summary(found, cut=folder is not None)
    _show_failures(found)
    if not quiet:
        click.echo(_totals(found) + (f" Saved in {folder}" if folder else ""), err=True)
    if len(found.failed):
        raise click.exceptions.Exit(1)


batch.params += [option for option in searches.scan.params if isinstance(option, click.Option)]


def _warnings(found: "Batch") -> list[str]:
    warned = found.summary[found.summary["warnings"] != ""]
    if len(warned) == 0:
        return found.warnings
    count = f"{len(warned):,} of {len(found.summary):,} items have warnings"
    return [*found.warnings, f"{count}. For {warned['input'][0]}: {warned['warnings'][0]}"]


def _show_summary(found: "Batch", cut: bool) -> None:
    rows = found.summary[:_MOST_ROWS] if cut else found.summary
    formats = {"stat_max": ".2f", "p_value": ".3g", "p_batch": ".3g", "peaks": "d"}
    formats = {name: form for name, form in formats.items() if name in (rows.dtype.names or ())}
    printing.show_table(
        ["input", "status", *formats],
        [
            [_printable(row["input"]), row["status"]]
            + [format(row[n], form) if row["status"] == "ok" else "" for n, form in formats.items()]
            for row in rows
        ],
    )
    if more := len(found.summary) - len(rows):
        click.echo(f"... and {more:,} more in summary.tsv")


def _show_failures(found: "Batch") -> None:
    for row in found.failed[:_MOST_FAILURES]:
        name, reason = row["input"], row["reason"]
        text = reason if name in reason else f"{name}: {reason}"
        click.echo(click.style("Failed: ", fg="red") + _printable(text), err=True)
    if (more := len(found.failed) - _MOST_FAILURES) > 0:
        click.echo(f"... and {more:,} more failed.", err=True)


def _totals(found: "Batch") -> str:
    counts = found.counts
    earlier = f" ({counts['resumed']:,} earlier)" if counts["resumed"] else ""
    return (
        f"\nScanned: {counts['ok']:,} of {counts['items']:,}{earlier}. "
        f"With peaks: {counts['with_peaks']:,}. Peaks in all: {counts['peaks']:,}."
    )


def _printable(text: str) -> str:
    """Escape what a file's name may hold and a terminal cannot show."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
