"""``gpuscan bench``."""

from typing import Any

import click

import gpuscan
from gpuscan.cli import flags, printing


@click.command()
@click.option(
    "--shape",
    metavar="A,B[,C]",
    help="The image's sides in voxels. [default: brain-sized volumes and large pictures]",
)
@click.option("--repeats", type=int, help="Take the shortest of so many scans. [default: 3]")
@flags.together(flags.machine, flags.printing)
def bench(as_json: bool, **options: Any) -> None:
    """Run the same scans on the CPU and the GPU: agreement first, then time."""
    from gpuscan.tools.bench import MismatchError

    try:
        answer = gpuscan.bench(**flags.given(options))
    except MismatchError as error:
        raise click.ClickException(str(error)) from error
    if as_json:
        printing.show_json(answer)
        return
    if not options["quiet"]:
        printing.show_facts(_facts(answer))
    for name in answer.ceilings:
        printing.echo("")
        columns = [_column(job, name) for job in answer.jobs]
        labels = [name, *columns[0]]
        labels = [label.ljust(max(map(len, labels))) for label in labels]
        cells = zip(labels[1:], *(column.values() for column in columns), strict=True)
        printing.show_table([labels[0], *(job["kind"] for job in answer.jobs)], cells)


def _facts(answer: Any) -> dict[str, str]:
    cpu, gpu = answer.ceilings["cpu"], answer.ceilings.get("cuda")
    facts = {
        "gpuscan": f"{answer.version}; Python {answer.python}; {answer.platform}",
        "cpu": f"threads: {answer.threads}; matrix product {cpu['flops_per_second'] / 1e9:.0f} "
        f"GFLOP/s; memory copy {cpu['bytes_per_second'] / 1e9:.1f} GB/s",
        "cuda": f"not measured: {answer.no_gpu}",
        "Checked": "every job finds its planted signals",
        "Times": f"the shortest of {answer.repeats}, after a warm-up; stages from one more scan",
    }
    if gpu is not None:
        device = answer.backends["cuda"]["device"]
        facts["cuda"] = f"{device}; memory copy {gpu['bytes_per_second'] / 1e9:.1f} GB/s"
        largest = max(job["largest_difference"] for job in answer.jobs)
        facts["Checked"] += f"; the back ends' peaks agree, and their maps to {largest:.1e}"
    return facts


def _column(job: dict[str, Any], name: str) -> dict[str, str]:
    got = job[name]
    cells = {"shape": "x".join(map(str, job["shape"])), "scales": str(job["scales"])}
    cells["whole scan, ms"] = f"{1e3 * got['seconds']:.1f}"
    cells |= {f"  {stage}": f"{1e3 * time:.1f}" for stage, time in got["stage_seconds"].items()}
    cells["million voxels/s"] = f"{got['voxels_per_second'] / 1e6:.1f}"
    if got["share_of_matrix_rate"] is not None:
        cells["smoothing / matrix product"] = f"{got['share_of_matrix_rate']:.0%}"
    cells["smoothing / memory copy"] = f"{got['share_of_bandwidth']:.0%}"
    cells["peak host memory, MB"] = f"{got['peak_host_bytes'] / 1e6:.1f}"
    if (moved := got["transfers"]) is not None:
        cells["peak device memory, MB"] = f"{got['peak_device_bytes'] / 1e6:.1f}"
        cells["launches"] = str(moved["launches"])
        for way in ("upload", "download"):
            cells[f"{way}s (MB)"] = f"{moved[f'{way}s']} ({moved[f'{way}_bytes'] / 1e6:.2f})"
        cells["speed / the CPU's"] = f"{job['gpu_speedup']:.2f}"
    return cells
