"""Time and memory to walk through long stacks, and time to refuse a large truncated file."""

import gzip
import tempfile
import time
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import tifffile

from bench.common import print_header, print_row
from gpuscan import InputError
from gpuscan.io.stack import open_stack, read_image

FRAME = np.random.default_rng(0).integers(0, 999, (64, 64), dtype=np.uint16)


def write(path: Path, count: int) -> None:
    if path.name.endswith(".nii.gz"):
        values = np.broadcast_to(FRAME.reshape(16, 16, 16, 1), (16, 16, 16, count))
        nibabel.Nifti1Image(values, np.eye(4)).to_filename(path)
        return
    with tifffile.TiffWriter(path) as file:
        for _ in range(count):
            file.write(FRAME, compression="lzw")


def walk(path: Path) -> tuple[float, float]:
    """Return the CPU seconds to open and walk a stack, and the MB that the open stack holds."""
    start = time.process_time()
    with open_stack(path, leading="frames") as stack:
        assert all(frame.values.sum() == FRAME.sum() for frame in stack)
    seconds = time.process_time() - start
    tracemalloc.start()
    with open_stack(path, leading="frames") as stack:
        stack.frame(stack.frames - 1)
        held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return seconds, held / 1e6


def refusal_seconds(path: Path) -> float:
    """The slowest case: gzipped noise, cut off beyond the part that is unpacked to check it."""
    header = nibabel.Nifti1Header()
    header.set_data_shape((512, 512, 256))
    noise = np.random.default_rng(0).standard_normal(1 << 18, np.float32).tobytes()
    with gzip.open(path, "wb", 1) as file:
        file.writelines([header.binaryblock, bytes(4), *[noise] * 110])
    start = time.process_time()
    try:
        read_image(path)
    except InputError:
        return time.process_time() - start
    raise AssertionError("the truncated file was read")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_header("file", "frames", "CPU ms a frame", "MB held")
        for name in ("series.nii.gz", "pages.tif"):
            for count in (1000, 10_000):
                write(path := Path(folder, name), count)
                open_stack(path).close()  # Imports the format's library.
                seconds, held = walk(path)
                print_row(name, count, f"{1e3 * seconds / count:.2f}", f"{held:.1f}")
        print(f"\nRefused in {refusal_seconds(Path(folder, 'cut.nii.gz')):.1f} CPU s")


if __name__ == "__main__":
    main()
