"""`gpuscan group` from the terminal, its files, and the study of Wager et al. (2008)."""

import json

import nibabel
import numpy as np
import pytest
from click.testing import CliRunner

import gpuscan
from gpuscan.cli import main
from tests.group.studies import study, t_map, write
from tests.synthetic import assert_same_peaks, columns

SHAPE = (10, 11, 9)


def run(*words):
    return CliRunner().invoke(main, ["group", *map(str, words)], catch_exceptions=False)


@pytest.mark.parametrize("option", ["minus", "versus"])
def test_the_command_equals_the_function(tmp_path, option):
    task = write(tmp_path, study(8, SHAPE, height=4), "task{}.nii")
    rest = write(tmp_path, study(8, SHAPE, seed=1), "rest{}.nii")
    outcome = run(*task, f"--{option}", *rest, "--draws", 100, "--seed", 3, "--json")
    expected = gpuscan.group(task, draws=100, seed=3, **{option: rest})
    assert len(expected.peaks) and json.loads(outcome.stdout) == expected.to_dict()


def test_the_summary_says_which_inference_was_used(tmp_path):
    paths = write(tmp_path, study(7, SHAPE))
    assert "by all 128 sign flips" in run(*paths).stdout
    assert "by expected Euler characteristic" in run(*paths, "--inference", "ec").stdout


def test_a_missing_cell_is_one_message(tmp_path):
    (table := tmp_path / "ages.csv").write_text("g,age\na,30\na,41\nb,\nb,52\nb,33\n")
    outcome = run(*write(tmp_path, study(5, SHAPE)), "--design", table, "--contrast", "a - b")
    assert outcome.exit_code == 2 and not outcome.stdout
    assert "ages.csv, line 4, column 'age'" in outcome.stderr


@pytest.mark.parametrize(("count", "inference"), [(10, "ec"), (10, "permutation"), (3, None)])
def test_save_and_load(tmp_path, count, inference):
    paths = write(tmp_path, study(count, SHAPE, height=3))
    options = {"design": {"age": np.arange(count)}, "contrast": "mean", "inference": inference}
    result = gpuscan.group(paths, output=tmp_path / "out", save_fields=True, **options)
    loaded = gpuscan.load(tmp_path / "out")
    assert loaded.to_dict() == result.to_dict() and loaded.threshold == result.threshold
    unsaved = gpuscan.group(paths, **options)
    for name, values in unsaved.maps.items():
        np.testing.assert_array_equal(loaded.maps[name], values)
    if count == 10:
        assert_same_peaks(loaded.peaks, unsaved.peaks)


@pytest.fixture
def wager(data):
    return data / "fmri" / "group_wager2008"


@pytest.mark.parametrize("inference", ["permutation", "ec"])
def test_wager_peaks(wager, inference):
    result = gpuscan.group(
        str(wager / "con_*.img"), inference=inference, draws=300, kernel="gaussian"
    )
    for place, on_grid in [((7, 24, 54), 7.25), ((45, 7, 45), 7.13)]:
        distances = np.linalg.norm(columns(result.peaks, "xyz") - place, axis=1)
        assert distances.min() < 4.5  # one voxel
        stat = result.peaks["stat"][distances.argmin()]
        assert stat > on_grid if inference == "ec" else stat == pytest.approx(on_grid, abs=0.01)


def test_wager_regression(wager):
    paths, table = sorted(wager.glob("con_*.img")), wager / "behavioral_data.txt"
    options = ["--design", table, "--contrast", "Y_Reappraisal_Success", "--draws", 100, "--json"]
    mask = wager / "mask_derived.nii.gz"
    outcome = run(*paths, *options, "--mask", mask, "--fwhm", 9, "--noise-fwhm", 9)
    inside = nibabel.load(mask).get_fdata() > 0
    images = np.array([nibabel.load(path).get_fdata()[inside, 0] for path in paths])
    expected = t_map(images, np.column_stack([np.loadtxt(table, skiprows=1), [1] * 30]), [0, 1, 0])
    assert json.loads(outcome.stdout)["stat_max"] == pytest.approx(abs(expected).max(), abs=1e-4)
