"""Kill a batch at a random moment, resume it, and compare its files with an unbroken run's."""

import argparse
import os
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from bench.batch_speed import KNOWN, command, write_stack
from bench.common import print_header, print_row
from gpuscan.batching.batch_result import load_batch

FLAGS = [*KNOWN, "--resume", "--correction", "fdr", "--save-maps"]
# The workers die with the batch, as in a power cut; or are left behind; or Ctrl-C reaches all.
ENDINGS = {
    "kill -9, all": (os.killpg, signal.SIGKILL),
    "kill -9, the batch": (os.kill, signal.SIGKILL),
    "Ctrl-C": (os.killpg, signal.SIGINT),
}


def finish(inputs: Path, output: Path) -> dict[str, bytes]:
    subprocess.run(command(inputs, output, *FLAGS), stdout=subprocess.DEVNULL, check=True)
    return files_in(output)


def files_in(output: Path) -> dict[str, bytes]:
    paths = [*output.glob("*.tsv"), *output.glob("thumbnails/*"), *output.glob("maps/*/*")]
    return {str(path.relative_to(output)): path.read_bytes() for path in paths}


def cut_off(inputs: Path, output: Path, seconds: float | None, ending: str) -> float | None:
    """End a batch so long after it first writes. If it finishes sooner, return what it took."""
    line, silent = command(inputs, output, *FLAGS), subprocess.DEVNULL
    with subprocess.Popen(line, stdout=silent, stderr=silent, start_new_session=True) as run:
        while run.poll() is None and not any(output.iterdir()):
            time.sleep(0.002)
        start = time.perf_counter()
        with suppress(subprocess.TimeoutExpired):
            if run.wait(seconds):
                raise SystemExit(f"{' '.join(line)} failed.")
            return time.perf_counter() - start
        send, number = ENDINGS[ending]
        send(run.pid, number)
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--frames", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, outcomes = np.random.default_rng(args.seed), []
    with tempfile.TemporaryDirectory() as folder:
        (inputs := Path(folder, "in")).mkdir()
        for name, count in (("a", args.frames - 5), ("b", 1), ("c", 4)):
            write_stack(inputs / f"{name}.npy", count, (64, 64))
        (unbroken := Path(folder, "whole")).mkdir()
        length = cut_off(inputs, unbroken, None, "")
        whole = files_in(unbroken)
        print_header("ended by", "after (s)", "items kept", "same files")
        while len(outcomes) < args.kills:
            with tempfile.TemporaryDirectory(dir=folder) as output:
                seconds, ending = rng.uniform(0, length), list(ENDINGS)[len(outcomes) % 3]
                if took := cut_off(inputs, Path(output), seconds, ending):
                    length = took
                else:
                    outcomes.append(finish(inputs, Path(output)) == whole)
                    print_row(ending, f"{seconds:.2f}", load_batch(output).resumed, outcomes[-1])
    print(f"\n{sum(outcomes)} of {len(outcomes)} resumed runs equal the unbroken one.")
    raise SystemExit(not all(outcomes))


if __name__ == "__main__":
    main()
