"""Files that promise too much are refused without allocating, and no pickle is loaded."""

import gzip
import io
import json
import pickle
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import nibabel
import numpy as np
import PIL.Image
import pytest
import tifffile
from astropy.io import fits

from gpuscan import InputError
from gpuscan.io.stack import open_stack, read_image
from tests.io.writers import PLAIN, dicom_header, nifti

VOLUME = np.random.default_rng(0).integers(0, 60_000, (9, 37, 45), dtype=np.uint16)
WRITERS = PLAIN | {
    "a.nii": nifti,
    "a.nii.gz": nifti,
    "a.mgz": lambda path, a: nibabel.MGHImage(a.astype("f4"), np.eye(4)).to_filename(path),
    "a.png": lambda path, a: PIL.Image.fromarray(a[0]).save(path),
    "a.jpg": lambda path, a: PIL.Image.fromarray(a[0].astype("u1")).save(path),
}


def npy_header(side):
    header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


def liar(path, side):
    """Write a small file whose header promises `side` × `side` values."""
    kind, filler = path.suffixes[0], VOLUME.tobytes() * 20
    if kind == ".nii":
        header = nibabel.Nifti2Header()
        header.set_data_shape((side, side))
        header["vox_offset"] = 544
        content = header.binaryblock + bytes(4) + filler
    elif kind == ".fits":
        cards = {"SIMPLE": True, "BITPIX": 16, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side}
        content = fits.Header(cards).tostring().encode() + filler
    elif kind == ".npy":
        content = npy_header(side) + filler
    elif kind == ".png":
        PIL.Image.fromarray(VOLUME[0]).save(path)
        old = path.read_bytes()
        chunk = b"IHDR" + struct.pack(">II", side, side) + old[24:29]
        content = old[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + old[33:]
    elif kind == ".npz":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            return archive.writestr("a.npy", npy_header(side) + filler)
    elif kind == ".dcm":
        header = dicom_header(VOLUME[0], Rows=min(side, 65535), Columns=min(side, 65535))
        return header.save_as(path, enforce_file_format=True)
    else:
        tifffile.imwrite(
            path, VOLUME[0], metadata=None, compression=path.stem.replace("a", "") or None
        )
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(side, dtype=4)
        return None
    return path.write_bytes(gzip.compress(content, 1) if path.suffix == ".gz" else content)


def refused_cheaply(path, words):
    with pytest.raises(InputError, match=words):
        read_image(path)  # Imports are not what is measured.
    tracemalloc.start()
    with pytest.raises(InputError, match=path.name):
        read_image(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 << 20


@pytest.mark.parametrize("side", [6000, 2_000_000])
@pytest.mark.parametrize(
    "name",
    [
        "a.nii",
        "a.nii.gz",
        "a.fits",
        "a.fits.gz",
        "a.npy",
        "a.npz",
        "a.png",
        "a.dcm",
        "a.tif",
        "zlib.tif",
    ],
)
def test_a_header_that_promises_more_than_the_file_holds(tmp_path, name, side):
    liar(tmp_path / name, side)
    refused_cheaply(tmp_path / name, "promises")


def test_a_png_that_promises_a_little_more(tmp_path):
    liar(tmp_path / "a.png", 45)
    with pytest.raises(InputError, match="truncated"):
        read_image(tmp_path / "a.png")


def test_more_than_memory_is_refused_whole_but_not_by_the_box(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (100_000,) * 3, "f4", chunks=(16,) * 3, fillvalue=3)
    refused_cheaply(tmp_path / "a.h5", "GiB of memory")
    with open_stack(tmp_path / "a.h5") as stack:
        assert stack.box(0, np.s_[-2:, :2, 500:502]).sum() == 24


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.9])
@pytest.mark.parametrize("name", [name for name in WRITERS if "zarr" not in name])
def test_truncated_files(tmp_path, name, share, capfd, caplog):
    WRITERS[name](path := tmp_path / name, VOLUME)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        read_image(path)
    assert capfd.readouterr() == ("", "") and not caplog.records


@pytest.mark.parametrize("probe", [1 << 10, 1 << 30])
def test_gzip_in_many_members_is_whole_and_a_cut_one_is_not(tmp_path, monkeypatch, probe):
    monkeypatch.setattr("gpuscan.io.formats.raw._PROBE_BYTES", probe * 16)
    nifti(tmp_path / "a.nii", VOLUME)
    content, path = (tmp_path / "a.nii").read_bytes(), tmp_path / "a.nii.gz"
    pieces = [content[start : start + 3000] for start in range(0, len(content), 3000)]
    path.write_bytes(b"".join(map(gzip.compress, pieces)))
    np.testing.assert_array_equal(read_image(path).values, VOLUME)
    path.write_bytes(gzip.compress(content)[:-500])
    with pytest.raises(InputError, match="promises"):
        open_stack(path)


def test_a_flipped_bit_under_gzip(tmp_path):
    nifti(tmp_path / "a.nii", VOLUME)
    packed = bytearray(gzip.compress((tmp_path / "a.nii").read_bytes(), 0))
    packed[9000] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(packed)
    with pytest.raises(InputError, match="CRC"):
        read_image(tmp_path / "a.nii.gz")


class Marker:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "bare.npy", "a.zarr"])
def test_no_pickle_is_loaded(tmp_path, name):
    path, marker = tmp_path / name, Marker(tmp_path / "loaded")
    if name == "bare.npy":
        path.write_bytes(pickle.dumps(marker))
    elif name == "a.zarr":
        pytest.importorskip("zarr").create_array(path, data=np.ones((4, 4)), zarr_format=2)
        said = json.loads((path / ".zarray").read_text())
        (path / ".zarray").write_text(json.dumps(said | {"compressor": {"id": "pickle"}}))
        (path / "0.0").write_bytes(pickle.dumps(marker))
    else:
        (np.save if name == "a.npy" else np.savez)(path, np.full((2, 2), marker))
    with pytest.raises(InputError, match="cannot be read"):
        read_image(path)
    assert not marker.path.exists()
