"""A batch of 256² frames against loops over its peers, on one and two workers, and as it grows.

gpuscan's time is that of the whole command, from starting Python to the last table. A peer is
timed on frames already in memory, on a sample of them, in as many processes as there are cores.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from bench import peers
from bench.common import compile_bytecode, planted, print_header, print_row
from gpuscan.arrays import Array, Floats
from gpuscan.backends.cpu.threads import available_cores
from gpuscan.tools.workloads import as_photons, raw_picture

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


def raw_frames(count: int, shape: tuple[int, ...]) -> Iterator[Array]:
    return map(as_photons, maps(count, shape))


def spotted_frames(count: int, shape: tuple[int, ...]) -> Iterator[Array]:
    rng = np.random.default_rng(0)
    return (raw_picture(shape, rng)[0] for _ in range(count))


# What each kind of frame is, what makes it, and the σ for a peer that searches one width.
KINDS = {
    "maps": ("maps of 3 signals", maps, None),
    "raw": ("raw frames of 3 signals", raw_frames, 4.0),
    "spots": ("raw frames of 16 spots", spotted_frames, 2.0),
}


def write_stack(path: Path, count: int, shape: tuple[int, ...] = SHAPE, kind: str = "maps") -> Path:
    dtype = np.float32 if kind == "maps" else np.uint16
    stack = np.lib.format.open_memmap(path, "w+", dtype, (count, *shape))
    for number, frame in enumerate(KINDS[kind][1](count, shape)):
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


def _searches(kind: str) -> dict[str, Callable[[Floats], Floats]]:
    searches = peers.detectors(np.geomspace(*SIGMAS, SCALES), len(SHAPE), KINDS[kind][2])
    return {name: search for name, search in searches.items() if name != "blob_dog"}


def _loop(path: Path, kind: str, peer: str, count: int) -> tuple[float, float]:
    """Return a peer's seconds for each frame, and the spots that it finds in one."""
    frames, search = np.array(np.load(path, mmap_mode="r")[:count]), _searches(kind)[peer]
    frames = frames if kind == "maps" else peers.unit_noise(frames)
    warnings.simplefilter("ignore")
    search(frames[0])
    start = time.perf_counter()
    found = [len(search(frame)) for frame in frames]
    return (time.perf_counter() - start) / len(frames), float(np.mean(found))


def against_peers(path: Path, kind: str, count: int, sample: int) -> None:
    cores, rows = available_cores(), {}
    with ProcessPoolExecutor(cores) as pool:
        for peer in _searches(kind):
            loops = [pool.submit(_loop, path, kind, peer, sample) for _ in range(cores)]
            each, found = np.mean([loop.result() for loop in loops], axis=0)
            rows[f"{peer}, a loop on each of {cores} cores"] = count * each / cores, found
    blob_log, _ = next(iter(rows.values()))
    variants = {"gpuscan batch": [], "gpuscan batch --no-report": ["--no-report"]}
    variants |= {"the same with known noise": [*KNOWN, "--no-report"]} if kind == "maps" else {}
    for name, flags in variants.items():
        wall = run(path, *flags).wall
        peaks = len((path.with_name("out") / "peaks.tsv").read_text("utf-8").splitlines()) - 1
        rows[name] = wall, peaks / count
    print_header(
        f"{count} {KINDS[kind][0]}", "wall (s)", "found a frame", "blob_log's time over its"
    )
    for name, (wall, found) in rows.items():
        print_row(name, f"{wall:.2f}", f"{found:.1f}", f"{blob_log / wall:.2f}")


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
    parser.add_argument("--only", choices=[*KINDS, "workers", "growth"])
    parser.add_argument("--frames", type=int, default=1000, help="growth runs ten times as many")
    parser.add_argument("--peer-frames", type=int, default=50)
    args = parser.parse_args()
    compile_bytecode()
    with tempfile.TemporaryDirectory() as folder:
        for name in [args.only] if args.only else [*KINDS, "workers", "growth"]:
            kind = name if name in KINDS else "maps"
            path = write_stack(Path(folder, "frames.npy"), args.frames, kind=kind)
            if name == "workers":
                workers(path)
            elif name == "growth":
                growth(path, args.frames)
            else:
                against_peers(path, kind, args.frames, args.peer_frames)
            print()


if __name__ == "__main__":
    main()
