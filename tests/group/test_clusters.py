"""Cluster mass and TFCE against nilearn, SciPy and brute force; and the table of clusters."""

from itertools import product

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats

import gpuscan
from gpuscan.backends.cpu import clusters
from tests.group.studies import SEARCH, UNSMOOTHED, smoothed, study
from tests.synthetic import bump

SHAPE = (9, 10, 11)


def smooth_study(count, height=0.25):
    return smoothed(study(count, SHAPE), 3) + height * bump(SHAPE, (4, 5, 5), 2)


def by_nilearn(images, **options):
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    masker = NiftiMasker(nibabel.Nifti1Image(np.ones(SHAPE, "u1"), np.eye(4))).fit()
    ones, rows = np.ones((len(images), 1)), images.reshape(len(images), -1)
    return permuted_ols(ones, rows, n_perm=2, masker=masker, verbose=0, **options)


@pytest.mark.filterwarnings("ignore")
def test_tfce_is_nilearns():
    images = smooth_study(12)
    ours = gpuscan.group(images, statistic="tfce", draws=20, **UNSMOOTHED).maps["tfce"]
    theirs = by_nilearn(images, tfce=True)["tfce"].reshape(SHAPE)
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4 * theirs.max())


@pytest.mark.filterwarnings("ignore")
def test_cluster_mass_is_nilearns():
    images = smooth_study(12)
    result = gpuscan.group(images, statistic="cluster", cluster_p=0.01, draws=200, **UNSMOOTHED)
    theirs, first = by_nilearn(images, threshold=0.01), result.clusters[0]
    assert first["mass"] == pytest.approx(theirs["mass"].max(), rel=1e-4)
    assert first["voxels"] == theirs["size"].max()
    assert result.peaks["cluster"][0] == 1 and result.peaks["p_fwe"][0] == first["p_fwe"]


def test_cluster_mass_is_compared_with_every_sign_flip(backend_name):
    images, height = smoothed(study(7, height=0.8), 3), stats.t.isf(0.01, 6)

    def greatest(signs):
        t = stats.ttest_1samp((images.T * signs).T, 0).statistic
        labels, count = ndimage.label(t > height)
        return max(ndimage.sum_labels(t - height, labels, range(1, count + 1)), default=0)

    masses = np.array([*map(greatest, product([1, -1], repeat=7))])
    how = {"statistic": "cluster", "cluster_p": 0.01, "tail": "positive", "backend": backend_name}
    result = gpuscan.group(images, **how, **UNSMOOTHED)
    assert result.p_value == pytest.approx(np.mean(masses >= masses[0]))
    assert result.threshold == pytest.approx(np.sort(masses)[-7], rel=1e-3)


@settings(max_examples=20)
@given(
    st.sampled_from([(40,), (9, 12), (5, 6, 7)]),
    st.sampled_from([(1,), (-1,), (1, -1)]),
    st.sampled_from([None, 0.3]),
    st.integers(0, 1000),
)
def test_the_compiled_loops_agree_with_scipys_labels(shape, signs, threshold, seed):
    if clusters.library() is None:
        pytest.skip("the loops are not compiled")
    maps = smoothed(study(2, shape, seed), 2).astype(np.float32)
    maps[:, 2] = np.nan
    compiled = clusters.cluster_scores(maps, signs, threshold, 2, keep=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clusters, "library", lambda: None)
        twin = clusters.cluster_scores(maps, signs, threshold, 1, keep=True)
    for one, other in zip(compiled, twin, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("statistic", ["peak", "cluster", "tfce"])
def test_the_table_describes_the_significant_regions(statistic):
    shape = (30, 40)
    signal = 2.5 * bump(shape, (10, 10), 2.5) - 2.5 * bump(shape, (20, 30), 2)
    images = study(16, shape) + signal
    result = gpuscan.group(images, statistic=statistic, spacing=2, draws=200, **SEARCH)
    table, significant = result.clusters, result.maps["significant"]
    assert sorted(np.sign(table["stat"])) == [-1, 1]
    assert table["voxels"].sum() == significant.sum() == table["volume"].sum() / 4
    assert sorted(set(result.peaks["cluster"])) == [1, 2]
    assert np.all(table["p_fwe"] <= 0.05)
    assert significant[10, 10] and significant[20, 30] and not significant[28, 2]


@pytest.mark.parametrize("seed", range(3))
def test_the_combined_test_takes_the_lesser_p_value_of_each_draw(seed):
    images, height = smoothed(study(7, seed=seed, height=0.5), 3), stats.t.isf(0.02, 6)

    def both(signs):
        t = stats.ttest_1samp((images.T * signs).T, 0).statistic
        labels, count = ndimage.label(t > height)
        return t.max(), max(ndimage.sum_labels(t - height, labels, range(1, count + 1)), default=0)

    ranks = stats.rankdata([*map(both, product([1, -1], repeat=7))], "min", axis=0).max(axis=1)
    how = {"statistic": "combined", "cluster_p": 0.02, "tail": "positive"}
    assert gpuscan.group(images, **how, **UNSMOOTHED).p_value == np.mean(ranks >= ranks[0])


def test_the_combined_test_lists_a_narrow_signal_and_a_low_broad_one(tmp_path):
    images = smoothed(study(12, (60, 60)), 2)
    images = images / images.std() + 6 * bump((60, 60), (10, 10), 1)
    images[:, 30:50, 30:50] += 0.7
    how = {"fwhm": (2, 2.5), "cluster_p": 0.05, "draws": 200, "output": tmp_path}
    result = gpuscan.group(images, statistic="combined", **how)
    broad = result.peaks[result.peaks["i"] > 28]
    assert (
        result.maps["significant"][10, 10] and result.maps["significant"][30:50, 30:50].mean() > 0.4
    )
    assert (
        len(broad)
        and np.all(result.peaks["p_fwe"] <= 0.05)
        and np.all(result.clusters["p_fwe"] <= 0.05)
    )
    assert result.clusters["voxels"].sum() == result.maps["significant"].sum()
    assert "same rank" in (tmp_path / "report.html").read_text(encoding="utf-8")
