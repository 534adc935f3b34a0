"""The commands that plan a study or check the program, and search no data of the user's."""

from types import SimpleNamespace
from typing import Any

import click

from gpuscan.cli import printing
from gpuscan.cli.flags import command
from gpuscan.cli.printing import Call, echo, show_facts, show_table, shown_as_json

_FORMS = {"power": ".4f", "amplitude": ".3f", "effect": ".3f", "subjects": ",", "threshold": ".4f"}


@command()
def threshold(call: Call, options: SimpleNamespace) -> None:
    """Give the significant height for a region and a range of widths."""
    if shown_as_json(answer := call(), options):
        return
    level = f"family-wise level {answer.alpha:g}, tail: {answer.tail}"
    facts = {"threshold": f"{answer.threshold:.4f}" + ("" if options.quiet else f"  ({level})")}
    if "p_value" in answer:
        facts["p_value"] = f"{answer.p_value:.4g}"
        facts["log10_p_value"] = f"{answer.log10_p_value:.4f}"
    show_facts(facts)


@command()
def info(call: Call, options: SimpleNamespace) -> None:
    """Show versions and back ends, and why one is not available."""
    if shown_as_json(answer := call(), options):
        return
    facts = {"gpuscan": answer.version, "python": answer.python, "platform": answer.platform}
    facts |= answer.libraries
    for name, details in answer.backends.items():
        facts[name] = "available" if details.pop("available") else "not available"
        facts |= {f"  {name} {key}": value for key, value in details.items()}
    show_facts(facts)


@command()
def power(call: Call, options: SimpleNamespace) -> None:
    """Give the power of a search, or the amplitude or subjects that a power takes.

    Give --amplitude or --power; or for a group, two of --power, --effect and --subjects.
    """
    if shown_as_json(answer := call(), options):
        return
    unknown = answer.solved_for
    names = [name for name in dict.fromkeys([unknown, *_FORMS]) if answer[name] is not None]
    facts = {name: format(answer[name], _FORMS[name]) for name in names}
    if "threshold" in facts:
        field = "t" if answer.variance == "voxel" else "z"
        level = f"family-wise level {answer.alpha:g}, tail: {answer.tail}"
        facts["threshold"] += f"  ({field}; {level})"
    if not options.quiet:
        show_facts(facts | {"signal FWHM": f"{answer.signal_fwhm:.4g}"})
        echo(f"\nThe {unknown}{' needed' * (unknown != 'power')}, by the signal's width:\n")
    rows = [
        [f"{width:.4g}", *("-" if v is None else format(v, _FORMS[unknown]) for v in values)]
        for width, *values in map(dict.values, answer.table)
    ]
    show_table(["signal FWHM", "searched", f"only {answer.fixed_fwhm:.3g}"], rows)
    if options.output is not None and not options.quiet:
        echo(f"\nSaved in {options.output}", err=True)


@command(click.Argument(["image"], required=False))
def calibrate(call: Call, options: SimpleNamespace) -> None:
    """Measure the false-positive rate for your own region, noise and options.

    Null images copy the noise estimated from IMAGE, or else have the noise that the options state.
    """
    if shown_as_json(answer := call(), options):
        return
    low, high = answer.interval
    verdict = "above" if low > answer.alpha else "below" if high < answer.alpha else "in line with"
    facts = {
        "Search": f"{answer.voxels:,} voxels; FWHM {answer.fwhm[0]:.3g} to {answer.fwhm[-1]:.3g}; "
        f"tail: {answer.tail}",
        "False positives": f"{answer.rate:.2%} of {answer.runs:,} null images (95% interval "
        f"{low:.2%} to {high:.2%}), {verdict} the level of {100 * answer.alpha:g}%",
        "Threshold": f"{answer.threshold:.3f} as used",
    }
    if answer.simulated_threshold is not None:
        facts["Threshold"] += f"; {answer.simulated_threshold:.3f} by these runs"
    if "height" in answer:
        simulated = "beyond what the simulation reaches"
        if answer.simulated_p_value is not None:
            simulated = f"{answer.simulated_p_value:.3g} ± {answer.standard_error:.1g}"
            simulated += " by simulation"
        facts[f"p of {answer.height:g}"] = f"{answer.p_value:.3g} by the formula; {simulated}"
    show_facts(facts)


@command()
def demo(call: Call, options: SimpleNamespace) -> None:
    """Scan a simulation of the PET study of Siegmund & Worsley (1995)."""
    answer = call()
    if options.as_json:
        printing.show_json(answer.pop("result").to_dict() | answer)
        return
    printing.show_result(answer.result, options)

    def place(peak: dict[str, float] | None) -> list[str]:
        if peak is None:
            return ["missed", "", ""]
        where = ", ".join(f"{peak[axis]:.0f}" for axis in "xyz")
        return [f"({where})", f"{peak['fwhm']:.1f}", f"{peak['stat']:.2f}"]

    echo("\nWhat was planted, what the search found, and what one fixed width finds:\n")
    header, rows = ["planted at", "fwhm", "stat", "found at", "fwhm", "stat"], []
    for signal in answer.planted:
        fixed = ["missed" if stat is None else f"{stat:.2f}" for stat in signal["fixed"]]
        rows.append(place(signal) + place(signal["found"]) + fixed)
    show_table(header + [f"only {fwhm:.1f} mm" for fwhm in answer.fixed_fwhm], rows)


@command()
def bench(call: Call, options: SimpleNamespace) -> None:
    """Run the same scans on the CPU and the GPU: agreement first, then time."""
    from gpuscan.tools.bench import MismatchError
    from gpuscan.tools.bound import ReplayError

    try:
        answer = call()
    except (MismatchError, ReplayError) as error:
        raise click.ClickException(str(error)) from error
    if shown_as_json(answer, options):
        return
    if not options.quiet:
        show_facts(_facts(answer))
    for name in answer.ceilings:
        _show_columns(name, answer.jobs, [_column(job, name) for job in answer.jobs])
    _show_columns("the CUDA path's host work", answer.jobs, list(map(_host_column, answer.jobs)))


def _show_columns(title: str, jobs: list[dict[str, Any]], columns: list[dict[str, str]]) -> None:
    echo("")
    labels = [title, *columns[0]]
    labels = [label.ljust(max(map(len, labels))) for label in labels]
    cells = zip(labels[1:], *(column.values() for column in columns), strict=True)
    show_table([labels[0], *(job["kind"] for job in jobs)], cells)


def _facts(answer: Any) -> dict[str, str]:
    cpu, gpu = answer.ceilings["cpu"], answer.ceilings.get("cuda")
    facts = {
        "gpuscan": f"{answer.version}; Python {answer.python}; {answer.platform}",
        "cpu": f"threads: {answer.threads}; matrix product {cpu['flops_per_second'] / 1e9:.0f} "
        f"GFLOP/s; memory copy {cpu['bytes_per_second'] / 1e9:.1f} GB/s",
        "cuda": f"not measured: {answer.no_gpu}",
        "Checked": "every job finds its planted signals",
        "Times": f"the shortest of {answer.repeats}, after a warm-up; stages from one more scan",
        "Bound": "the most that any GPU could gain over one CPU thread; it is no GPU's speed",
    }
    if gpu is not None:
        device = answer.backends["cuda"]["device"]
        facts["cuda"] = f"{device}; memory copy {gpu['bytes_per_second'] / 1e9:.1f} GB/s"
        largest = max(job["largest_difference"] for job in answer.jobs)
        facts["Checked"] += f"; the back ends' peaks agree, and their maps to {largest:.1e}"
    return facts


def _column(job: dict[str, Any], name: str) -> dict[str, str]:
    got = job[name]
    cells = {"shape": "x".join(map(str, job["shape"])), "images": str(job["images"])}
    cells["scales"] = str(job["scales"])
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


def _host_column(job: dict[str, Any]) -> dict[str, str]:
    host = job["host"]
    return {
        "one CPU thread, ms": f"{1e3 * host['one_thread_seconds']:.1f}",
        "left on the host, ms": f"{1e3 * host['seconds']:.1f}",
        "the host's share": f"{host['share']:.0%}",
        "bound on a GPU's gain": f"{host['bound']:.1f}",
        "waits for the device": str(host["waits"]),
    }
