"""PNG and JPEG, through Pillow."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageMode, JpegImagePlugin, PngImagePlugin

from gpuscan.arrays import Array, Slices
from gpuscan.io.formats.raw import DEFLATE_RATIO, cut_short
from gpuscan.io.memory import require_memory
from gpuscan.io.stored import Stored, read_once

# A JPEG spends at least a bit on each block of 8 × 8 pixels.
_JPEG_PIXELS_PER_BYTE = 512
_EXIF_ORIENTATION = 0x0112
_SAMPLES_OF_PNG_TYPE = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}


def load(path: Path, part: None, files: ExitStack) -> Stored:
    file = files.enter_context(path.open("rb"))
    start = file.read(26)
    file.seek(0)
    # The classes are used directly, as Image.open has a limit on size that is not ours.
    if not start.startswith(b"\x89PNG"):
        return _jpeg(JpegImagePlugin.JpegImageFile(file), path)
    PngImagePlugin.PngImageFile(file).verify()
    file.seek(0)
    picture = PngImagePlugin.PngImageFile(file)
    bits, samples = start[24], _SAMPLES_OF_PNG_TYPE[start[25]]
    promised = picture.width * picture.height * samples * bits // 8
    if promised > DEFLATE_RATIO * path.stat().st_size:
        raise cut_short(path, promised)
    if picture.n_frames > 1:
        return _describe(picture, path, picture.n_frames)
    return _still_png(picture, path, bits)


def _jpeg(picture: Any, path: Path) -> Stored:
    if (pixels := picture.width * picture.height) > _JPEG_PIXELS_PER_BYTE * path.stat().st_size:
        raise cut_short(path, pixels)
    notices = [f"{path} is a JPEG, whose compression alters noise. Prefer the original file."]
    if picture.getexif().get(_EXIF_ORIENTATION, 1) != 1:
        notices.append(f"Positions in {path} are as stored; viewers show it turned or mirrored.")
    return _describe(picture, path, 1, tuple(notices))


def _still_png(picture: Any, path: Path, bits: int) -> Stored:
    """Decode with libpng: Pillow keeps 8 of 16 bits in colour, and pads data that end early."""
    if bits < 8 or picture.mode == "P":
        return _describe(picture, path, 1)
    samples = len(picture.getbands())
    shape = (picture.height, picture.width, samples)[: 2 + (samples > 1)]
    dtype = np.dtype(f"u{bits // 8}")

    def decode() -> Array:
        from imagecodecs import png_decode

        require_memory(str(path), shape[:2], dtype)
        values = np.atleast_3d(png_decode(path.read_bytes()))
        colours = [0, 0, 0, 1] if values.shape[2] == 2 and samples == 4 else slice(samples)
        return values[..., colours].reshape(shape)

    return Stored(str(path), shape, dtype, "YXS"[: len(shape)], read_once(decode))


def _describe(picture: Any, path: Path, frames: int, notices: tuple[str, ...] = ()) -> Stored:
    mode = {"P": "RGBA", "CMYK": "RGB", "1": "L"}.get(picture.mode, picture.mode)
    samples, dtype = len(ImageMode.getmode(mode).bands), np.dtype(ImageMode.getmode(mode).typestr)
    shape = (frames,) * (frames > 1) + (picture.height, picture.width) + (samples,) * (samples > 1)
    axes = "T" * (frames > 1) + "YX" + "S" * (samples > 1)

    def decode() -> Array:
        require_memory(str(path), (picture.height, picture.width), dtype)
        return np.asarray(picture.convert(mode))

    def read_frame(box: Slices) -> Array:
        picture.seek(box[0].start)
        return decode()[None, *box[1:]]

    read = read_frame if frames > 1 else read_once(decode)
    return Stored(str(path), shape, dtype, axes, read, notices=notices)
