"""A batch of 256² frames against a loop over blob_log, on one and two workers, and as it grows.

gpuscan's time is that of the whole command, from starting Python to the last table. blob_log is
timed on frames already in memory, on a sample of them, in as many processes as there are cores.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from bench.common import planted, print_header, print_row
from gpuscan.arrays import Floats
from gpuscan.backends.cpu.threads import available_cores

SHAPE, SIGMAS, SCALES, SIGNALS = (256, 256), (2, 10), 8, 3
KNOWN = ["--noise-sd", "1", "--noise-fwhm", "0"]


class Cost(NamedTuple):
    wall: float
    cpu: float
    mebibytes: float
    """The greatest sum of resident memory over the command and its workers."""


def maps(count: int, shape: tuple[int, ...] = SHAPE) -> Iterator[Floats]:
    rng = np.random.default_rng(0)
    for _ in range(count):
        frame = rng.standard_normal(shape, np.float32)
        for centre in rng.uniform(0.1, 0.9, (SIGNALS, len(shape))) * shape:
            frame += planted(shape, centre, rng.uniform(*SIGMAS), 9)
        yield frame


def write_stack(path: Path, count: int, shape: tuple[int, ...] = SHAPE) -> Path:
    stack = np.lib.format.open_memmap(path, "w+", np.float32, (count, *shape))
    for number, frame in enumerate(maps(count, shape)):
        stack[number] = frame
    stack.flush()
    return path


def command(path: Path, output: Path, *flags: str) -> list[str]:
    search = ["--sigma", "{}:{}".format(*SIGMAS), "--scales", str(SCALES), "--backend", "cpu"]
    start = [sys.executable, "-m", "gpuscan", "batch", str(path), "-o", str(output), "--quiet"]
    return [*start, *search, *flags]


def run(path: Path, *flags: str) -> Cost:
    line = command(path, path.with_name("out"), "--overwrite", *flags)
    before, start, most = _children_cpu(), time.perf_counter(), 0
    with psutil.Popen(line, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                most = max(most, sum(member.memory_info().rss for member in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.2)
    if process.returncode:
        raise SystemExit(f"{' '.join(line)} failed.")
    return Cost(time.perf_counter() - start, _children_cpu() - before, most / 2**20)


def _children_cpu() -> float:
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system


def _blob_log_seconds(path: Path, count: int) -> float:
    """Return the time for one frame, with a threshold above the noise, which spares it pruning."""
    from skimage.feature import blob_log

    frames = np.array(np.load(path, mmap_mode="r")[: count + 1])
    times = []
    for frame in frames:
        start = time.perf_counter()
        blob_log(frame, *SIGMAS, num_sigma=SCALES, log_scale=True, threshold=1.0)
        times.append(time.perf_counter() - start)
    return float(np.mean(times[1:]))


def against_peer(path: Path, count: int, sample: int) -> None:
    cores = available_cores()
    loop = count * _blob_log_seconds(path, sample)
    with ProcessPoolExecutor(cores) as pool:
        each = np.mean(list(pool.map(_blob_log_seconds, [path] * cores, [sample] * cores)))
    shared = count * each / cores
    print_header(f"{count} frames", "wall (s)", "CPU (s)", "over the loop", f"over {cores} loops")
    print_row("blob_log, one loop", f"{loop:.1f}", "", "", "")
    print_row(f"blob_log, {cores} loops at once", f"{shared:.1f}", "", "", "")
    for name, flags in [
        ("known noise, --no-report", [*KNOWN, "--no-report"]),
        ("known noise", KNOWN),
        ("estimated noise", []),
    ]:
        wall, cpu, _ = run(path, *flags)
        print_row(name, *(f"{value:.1f}" for value in (wall, cpu, loop / wall, shared / wall)))


def workers(path: Path) -> None:
    one, two = (run(path, *KNOWN, "--jobs", jobs, "--threads", "1") for jobs in "12")
    print_header("single-threaded workers", "wall (s)", "CPU (s)", "speed-up")
    for jobs, cost in enumerate((one, two), 1):
        print_row(jobs, f"{cost.wall:.2f}", f"{cost.cpu:.2f}", f"{one.wall / cost.wall:.2f}")


def growth(path: Path, count: int) -> None:
    print_header("frames", "wall (s)", "ms a frame", "resident memory, all processes (MiB)")
    longer = write_stack(path.with_name("longer.npy"), 10 * count)
    for frames, stack in ((count, path), (10 * count, longer)):
        wall, _, memory = run(stack, *KNOWN)
        print_row(frames, f"{wall:.1f}", f"{1000 * wall / frames:.2f}", f"{memory:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["peer", "workers", "growth"])
    parser.add_argument("--frames", type=int, default=1000, help="growth runs ten times as many")
    parser.add_argument("--peer-frames", type=int, default=50)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = write_stack(Path(folder, "frames.npy"), args.frames)
        parts = {
            "peer": lambda: against_peer(path, args.frames, args.peer_frames),
            "workers": lambda: workers(path),
            "growth": lambda: growth(path, args.frames),
        }
        for name in [args.only] if args.only else parts:
            parts[name]()
            print()


if __name__ == "__main__":
    main()
