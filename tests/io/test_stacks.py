"""Frames and boxes of every format, read lazily, and the options that settle the axes."""

import gzip
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuscan import InputError
from gpuscan.io.formats import raw
from gpuscan.io.series import expand, read_series
from gpuscan.io.stack import open_stack, read_image
from gpuscan.io.stored import Pick
from gpuscan.options import Options
from tests.io.writers import PLAIN, nifti

VOLUME = np.random.default_rng(0).integers(0, 60_000, (9, 37, 45), dtype=np.uint16)


def boxes(shape):
    ends = (st.lists(st.integers(0, n), min_size=2, max_size=2, unique=True) for n in shape)
    return st.tuples(*(pair.map(lambda two: slice(*sorted(two))) for pair in ends))


def open_files(folder):
    if not Path("/proc/self/fd").is_dir():
        pytest.skip("open files cannot be listed here")
    links = (os.path.realpath(link) for link in Path("/proc/self/fd").iterdir())
    return [link for link in links if link.startswith(str(folder))]


@pytest.mark.parametrize("name", PLAIN)
def test_volumes_frames_and_boxes(tmp_path, name):
    PLAIN[name](path := tmp_path / name, VOLUME)
    image = read_image(path)
    np.testing.assert_array_equal(image.values, VOLUME)
    assert (image.grid.spacing, image.grid.unit) == ((1, 1, 1), "pixel")
    assert "taken as depth" in image.notices[0]
    np.testing.assert_array_equal(read_image(path, pick=Pick(frame=5)).values, VOLUME[5])
    with open_stack(path) as volume, open_stack(path, leading="frames") as frames:
        assert (volume.axes, frames.axes, frames.frames) == ("ZYX", "TYX", 9)
        np.testing.assert_array_equal([frame.values for frame in frames], VOLUME)

        @settings(max_examples=8)
        @given(boxes(VOLUME.shape))
        def check(box):
            np.testing.assert_array_equal(volume.box(0, box), VOLUME[box])
            np.testing.assert_array_equal(frames.box(box[0].start, box[1:]), VOLUME[box][0])

        check()
    assert open_files(tmp_path) == []


@pytest.mark.parametrize("name", PLAIN)
def test_a_refused_file_is_closed(tmp_path, name):
    PLAIN[name](tmp_path / name, VOLUME)
    with pytest.raises(InputError, match=r"has 9 frames\. Give 0 to 8") as kept:
        read_image(tmp_path / name, pick=Pick(frame=9))
    assert kept.traceback and open_files(tmp_path) == []


@settings(max_examples=25)
@given(boxes(VOLUME.shape), st.sampled_from([1, 100, 5000]), st.booleans())
def test_every_way_of_reading_a_raw_box(tmp_path, monkeypatch, box, short_row, fortran):
    monkeypatch.setattr(raw, "_SHORT_ROW_BYTES", short_row)
    monkeypatch.setattr(raw, "_PIECE_BYTES", 2 * short_row + 1)
    (tmp_path / "a").write_bytes(b"123" + VOLUME.astype(">u2").tobytes("F" if fortran else "C"))
    with (tmp_path / "a").open("rb") as file:
        read = raw.raw_reader(file, 3, VOLUME.shape, np.dtype(">u2"), fortran)
        np.testing.assert_array_equal(read(box), VOLUME[box])


@pytest.mark.parametrize(
    "name", ["a.nii", "a.nii.gz", "a.npy", "packed.npz", "a.tif", "tiles.tif", "a.fits.gz", "a.h5"]
)
def test_a_box_does_not_cost_the_memory_of_the_image(tmp_path, name, monkeypatch):
    # Buffers of a fixed size, scaled down with the image.
    monkeypatch.setattr(raw, "_PIECE_BYTES", 1 << 16)
    monkeypatch.setattr("zipfile.ZipExtFile.MAX_SEEK_READ", 1 << 16)
    values = np.zeros((8, 500, 500), np.float32)
    values[5, 300, 200] = 7
    PLAIN.get(name, nifti)(tmp_path / name, values)
    with open_stack(tmp_path / name) as stack:
        tracemalloc.start()
        box = stack.box(0, np.s_[4:6, 290:310, 190:210])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert box[1, 10, 10] == box.sum() == 7
    assert peak < values.nbytes / 8


@pytest.mark.parametrize("name", ["a.nii.gz", "packed.npy.gz"])
def test_a_gzipped_series_is_unpacked_once(tmp_path, monkeypatch, name):
    values = np.random.default_rng(0).random((40, 16, 16, 16), np.float32)
    PLAIN.get(name, nifti)(tmp_path / name, values.T if "nii" in name else values)
    counts, read = [], gzip._GzipReader.read

    def counted(self, size=-1):
        counts.append(len(content := read(self, size)))
        return content

    monkeypatch.setattr(gzip._GzipReader, "read", counted)
    sums = [image.values.sum(dtype=float) for image in read_series(tmp_path / name, None, "image")]
    np.testing.assert_allclose(sums, values.sum(axis=(1, 2, 3), dtype=float))
    assert values.nbytes <= sum(counts) < 1.5 * values.nbytes


@given(st.permutations("TCZYX"), st.integers(0, 1), st.integers(0, 2))
@settings(max_examples=25)
def test_axes_in_any_order(order, frame, channel):
    values = np.arange(2 * 3 * 4 * 5 * 6).reshape(2, 3, 4, 5, 6)
    turned = values.transpose(["TCZYX".index(letter) for letter in order])
    image = read_image(turned, pick=Pick(frame, channel, "".join(order)))
    index = np.array([[1, 2, 3]])
    x, y, z = image.grid.world(index)[0].astype(int)
    assert image.values[1, 2, 3] == values[frame, channel, z, y, x]


@pytest.mark.parametrize(
    ("shape", "pick", "words"),
    [
        ((2, 3, 8, 9), Pick(), "--axes, as in TZYX"),
        ((2, 3, 8, 9), Pick(axes="TZYX"), "--frame N, from 0 to 1"),
        ((2, 3, 8, 9), Pick(frame=0, axes="TCYX"), "--channel N, from 0 to 2"),
        ((2, 3, 8, 9), Pick(0, 3, "TCYX"), "has 3 channels"),
        ((2, 3, 8, 9), Pick(axes="ZYX"), "one letter for each"),
        ((8, 9, 3), Pick(channel=0), "--axes"),
        ((8, 9), Pick(frame=1), "no axis of frames"),
    ],
)
def test_what_is_left_open_names_its_option(shape, pick, words):
    with pytest.raises(InputError, match=words):
        read_image(np.ones(shape), pick=pick)


@pytest.mark.parametrize(
    "given", [{"frame": -1}, {"channel": 1.5}, {"axes": "YY"}, {"axes": "TC"}, {"axes": "QYX"}]
)
def test_bad_picks(given):
    with pytest.raises(InputError, match=f"--{next(iter(given))} is"):
        Options.of("scan", given)


def test_axes_may_be_written_with_commas():
    assert Options.of("scan", {"axes": "t,y,x"}).axes == "TYX"


def test_a_depth_spacing_keeps_a_stack_whole_in_a_batch(tmp_path):
    metadata = {"axes": "ZYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, imagej=True, metadata=metadata)
    nifti(tmp_path / "a.nii", VOLUME)
    np.save(tmp_path / "a.npy", VOLUME[0])
    for name in ("a.tif", "a.nii", "a.npy"):
        with open_stack(tmp_path / name, leading="frames") as stack:
            assert (stack.frames, stack.notices) == (1, ())


def test_patterns_keep_the_part_that_they_name(tmp_path):
    for name in ("b10.fits", "b2.fits", "[x].fits"):
        PLAIN["a.fits"](tmp_path / name, VOLUME)
    assert expand(f"{tmp_path}/b*.fits[0]") == [f"{tmp_path}/b{n}.fits[0]" for n in (2, 10)]
    for name in ("b2.fits[0]", "[x].fits", "[x].fits[0]"):
        (image,) = read_series(f"{tmp_path}/{name}", None, "image", Pick(frame=1))
        np.testing.assert_array_equal(image.values, VOLUME[1])


def test_many_appended_pages_are_one_series(tmp_path):
    pages = np.arange(120 * 30, dtype=np.uint16).reshape(120, 5, 6)
    PLAIN["appended.tif"](tmp_path / "a.tif", pages)
    with open_stack(tmp_path / "a.tif", leading="frames") as stack:
        np.testing.assert_array_equal([frame.values for frame in stack], pages)
