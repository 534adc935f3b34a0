"""A linear model and its contrast, as orthonormal directions among independent observations.

Several images of one subject are not independent. They are first reduced to that subject's own
estimate of the contrast, so that subjects are a random effect (Holmes & Friston 1998).
"""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuscan.arrays import Array, Floats, Indices
from gpuscan.errors import InputError
from gpuscan.models.contrast import Contrast, Variables, read_contrast

# Singular values below this share of the largest are rounding error.
_TOLERANCE = 1e-8
# Flipping residuals holds its level only if each group has so many images, and if the model has
# left so much of their variance; docs/calibration.md has the rates.
_LEAST_IN_GROUP, _LEAST_LEFT = 4, 0.6
# With so many blocks, a sign-flip test across them could reach p = 0.05.
_MANY_BLOCKS = 6


@dataclass(frozen=True, eq=False)
class Design:
    contrast: Contrast
    summary: Floats
    """(observations, images): the identity, or each subject's estimates."""
    effect: Floats
    """(observations, effects): the directions along which the contrast is estimated."""
    effect_size: float
    """A t contrast's estimate is this times the observations' component along `effect`."""
    nuisance: Floats
    """The rest of the model, less the constant."""
    has_constant: bool
    """Whether the null model has a mean, so that observations can be permuted."""
    residual: Floats
    """(observations, df)."""
    units: Indices
    """For each observation, its subject. A subject's observations change sign together."""
    blocks: Indices | None = None
    """Observations are permuted only within these."""
    groups: Indices | None = None
    """Each has a variance of its own."""
    notices: tuple[str, ...] = ()

    @property
    def df(self) -> int:
        return self.residual.shape[1]

    @property
    def effects(self) -> int:
        return self.effect.shape[1]

    @property
    def flips(self) -> bool:
        """Whether draws change signs. Permuting would mix groups of unequal variance."""
        return not self.has_constant or self.groups is not None

    @property
    def multivariate(self) -> bool:
        """Whether a subject has several observations, whose covariance is unknown."""
        return len(np.unique(self.units)) < len(self.units)

    @functools.cached_property
    def variance_weights(self) -> Floats:
        """Return c, for which Σ c_i e_i² of the residuals e estimates an effect's variance.

        With groups, that is Welch's denominator, and for F that of Brown & Forsythe (1974).
        """
        groups = np.zeros(len(self.units), int) if self.groups is None else self.groups
        shares = np.bincount(groups, np.mean(self.effect**2, axis=1))
        # A group that the contrast leaves out keeps a trace, so that its images can be recovered.
        return (np.maximum(shares, _TOLERANCE) / self.group_df(groups))[groups]

    def group_df(self, groups: Indices) -> Array:
        return np.bincount(groups, np.sum(self.residual**2, axis=1))

    @functools.cached_property
    def basis(self) -> Floats:
        """The effects, then residuals scaled so that their mean square is the variance estimate."""
        residual = self.residual
        if self.groups is not None:
            values, vectors = np.linalg.eigh(residual.T * self.variance_weights @ residual)
            residual = residual @ vectors * np.sqrt(values * self.df)
        return np.column_stack([self.effect, residual])

    @property
    def from_components(self) -> Floats:
        """Turns the components along `basis` into the residuals of the model without the effect."""
        return self.basis / np.sum(self.basis**2, axis=0)


def build_design(variables: Variables, given: Any, variance: str) -> Design:
    """Return the design for a contrast, and a value of ``--variance``."""
    contrast, subjects, blocks = (
        read_contrast(variables, given),
        *map(_codes, (variables.subjects, variables.blocks)),
    )
    design = _fitted(
        contrast, np.eye(variables.images), np.arange(variables.images), variables.source
    )
    compares, notices = design.has_constant, [*design.notices]
    if contrast.uncentred and not compares:
        notices.append(
            f"{variables.source} has a constant of its own, so nothing is centred: the contrast is "
            f"tested at 0 of {', '.join(contrast.uncentred)}. Leave the constant out to test it at "
            "the mean."
        )
    if (
        subjects is None
        and blocks is not None
        and not (compares and _varies(design.effect, blocks))
    ):
        # Nothing could be permuted within these blocks, so each is one observation.
        subjects = blocks
        if blocks.max() < design.effects + compares + design.nuisance.shape[1]:
            raise InputError(
                "The contrast is constant within each of the --blocks, so nothing can be permuted. "
                "If they are groups of unequal variance, as in FEAT's design.grp, leave --blocks "
                "out: groups get their own variances by default."
            )
    if subjects is not None and subjects.max() + 1 < variables.images:
        source = f"{variables.source}, once reduced to its {subjects.max() + 1} subjects,"
        design = _fitted(contrast, *_summaries(contrast, subjects), source)
    else:
        subjects = np.arange(variables.images)
    first_images = np.unique(subjects, return_index=True)[1][design.units]
    if blocks is not None and _varies(subjects[:, None], blocks):
        if _varies(blocks[:, None], subjects) or design.flips:
            raise InputError(
                "With these subjects and this contrast, images cannot be permuted within --blocks. "
                "Leave that out, and put the blocks in the design as a factor."
            )
        design = replace(design, blocks=blocks[first_images])
        notices += _block_warnings(design)
    cells = (
        _cells(variables, contrast, subjects)[first_images]
        if compares or variance == "unequal"
        else None
    )
    return _with_groups(design, cells, variance, notices)


def _codes(labels: Sequence[str] | Indices | None) -> Indices | None:
    """Number labels from 0; if all are the same, they say nothing."""
    codes = None if labels is None else np.unique(labels, return_inverse=True)[1]
    return codes if codes is not None and codes.any() else None


def _varies(values: Array, sets: Indices) -> bool:
    """Say whether the rows of `values` differ within any of the sets."""
    firsts = np.unique(sets, return_index=True, return_inverse=True)
    return not np.allclose(values, values[firsts[1][firsts[2]]], rtol=0, atol=1e-9)


def _estimators(matrix: Floats, weights: Floats) -> tuple[Floats, Array]:
    """Return the (observations, rows) least-squares weights, and what of the contrast they miss."""
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes < 1e-300] = 1
    scaled = weights / sizes
    estimators = (scaled @ np.linalg.pinv(matrix / sizes, _TOLERANCE)).T
    missed = np.abs(scaled - estimators.T @ (matrix / sizes))
    return estimators, (missed / np.linalg.norm(scaled, axis=1, keepdims=True).clip(1e-300)).max(
        axis=0
    ) > 1e-6


def _span(vectors: Floats) -> Floats:
    left, singular, _ = np.linalg.svd(vectors, full_matrices=False)
    return left[:, singular > _TOLERANCE * singular[0]]


def _summarised(summary: Floats, matrix: Floats) -> Floats:
    """Apply `summary` to the design, leaving no rounding error where a column cancels."""
    reduced = summary @ matrix
    return np.where(np.abs(reduced) > 1e-10 * np.abs(matrix).max(axis=0), reduced, 0)


def _summaries(contrast: Contrast, subjects: Indices) -> tuple[Floats, Indices]:
    """Return the weights of each subject's estimates among the images, and whose each is."""
    matrix, weights, members = (
        contrast.matrix,
        contrast.weights,
        np.eye(subjects.max() + 1)[subjects],
    )
    padded = np.pad(weights, [(0, 0), (0, members.shape[1])])
    estimators, missed = _estimators(np.hstack([matrix, members]), padded)
    if missed.any():  # The contrast compares subjects.
        means = (members / members.sum(axis=0)).T
        if not _estimators(_summarised(means, matrix), weights)[1].any():
            return means, np.arange(len(means))
        estimators, _ = _estimators(matrix, weights)
    rows, units = [], []
    for subject, member in enumerate(members.T):
        own = estimators * member[:, None]
        if np.abs(own).max() > _TOLERANCE * np.abs(estimators).max():
            directions = _span(own).T
            if len(directions) == 1:
                # As a difference of means, or a mean, however many images there are of each.
                directions *= (
                    np.sign(directions.sum() if missed.any() else directions @ own[:, 0]) or 1
                )
                directions /= np.abs(directions).sum()
            rows += [*directions]
            units += [subject] * len(directions)
    return np.array(rows), np.array(units)


def _fitted(contrast: Contrast, summary: Floats, units: Indices, source: str) -> Design:
    matrix = _summarised(summary, contrast.matrix)
    count, sizes = len(matrix), np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1
    left, singular, right = np.linalg.svd(matrix / sizes)
    rank = int(np.sum(singular > _TOLERANCE * singular[0]))
    if rank >= count:
        raise InputError(
            f"{source} has {rank} independent columns for {count} images, which leaves no degrees "
            "of freedom. Add images, or choose fewer with --columns."
        )
    estimators, missed = _estimators(matrix, contrast.weights)
    if missed.any():
        raise InputError(
            f"{source} cannot estimate the contrast {contrast.text!r}, because these columns are "
            f"constant or determine each other: {', '.join(np.array(contrast.columns)[missed])}. "
            "Remove one of them."
        )
    aliased = zip(contrast.columns, np.abs(right[rank:]).sum(axis=0), strict=True)
    # The levels of two factors always determine each other.
    redundant = [name for name, size in aliased if size > 1e-6 and not re.search(r"\]|^\(", name)]
    notice = (
        f"{source} is rank-deficient (columns {', '.join(redundant)}); the contrast can be "
        "estimated all the same."
    )
    size, ones = float(np.linalg.norm(estimators)), np.full(count, count**-0.5)
    effect = _span(estimators) if contrast.is_f else estimators / size
    model = left[:, :rank]
    has_constant = bool(
        np.abs(ones @ effect).max() < 1e-7 and np.linalg.norm(ones @ model) > 1 - 1e-9
    )
    has_constant &= len(np.unique(units)) == count
    values, vectors = np.linalg.eigh(
        model @ model.T - effect @ effect.T - has_constant * np.outer(ones, ones)
    )
    parts = effect, size, vectors[:, values > 0.5], has_constant, left[:, rank:]
    interacts = any(":" in name for name in contrast.columns)
    return Design(
        contrast, summary, *parts, units, notices=(notice,) * bool(redundant and not interacts)
    )


def _block_warnings(design: Design) -> list[str]:
    assert design.blocks is not None
    cells = np.unique(np.column_stack([design.blocks, design.effect.round(9)]), axis=0)
    if len(np.unique(design.blocks)) < _MANY_BLOCKS or len(cells) == len(design.blocks):
        return []
    return [
        "Permuting within blocks tests for an effect in these blocks alone. If they are subjects, "
        "who may each respond in their own way, give them in a design's column named subject."
    ]


def _cells(variables: Variables, contrast: Contrast, subjects: Indices) -> Indices:
    """Number the groups of subjects that the contrast compares."""
    columns: list[Array] = [np.zeros(variables.images)]
    for name in sorted(contrast.named):
        labels = (
            variables.factors[name] if name in variables.factors else variables.covariates[name]
        )
        codes = np.unique(labels, return_inverse=True)[1]
        if (name in variables.factors or codes.max() == 1) and not _varies(codes, subjects):
            columns.append(codes)
    return np.unique(columns, axis=1, return_inverse=True)[1].ravel()


def _with_groups(
    design: Design, cells: Indices | None, variance: str, notices: list[str]
) -> Design:
    """Give each of the groups that are compared a variance of its own, if that is to be done."""
    groups = _codes(cells)
    obstacle = "the contrast compares no groups of subjects"
    if groups is not None and variance not in ("voxel", "pooled"):
        sizes, obstacle = np.bincount(groups), ""
        if design.blocks is not None:
            obstacle = "images are permuted within --blocks"
        elif (
            np.bincount(groups[np.unique(design.units, return_index=True)[1]]).min()
            < _LEAST_IN_GROUP
        ):
            obstacle = f"a group has fewer than {_LEAST_IN_GROUP} subjects"
        elif np.any(design.group_df(groups) < _LEAST_LEFT * sizes):
            obstacle = "the design has too many columns for its smallest group"
        if not obstacle:
            design = replace(design, groups=groups)
        elif np.ptp(sizes):
            notices.append(
                f"The groups are taken to have equal variances, because {obstacle}. If the smaller "
                "group is noisier, the p-values are too small. --variance voxel accepts that."
            )
    if variance == "unequal" and obstacle:
        raise InputError(
            f"--variance unequal cannot be tested validly, because {obstacle}. Leave it out, or "
            "change the design."
        )
    return replace(design, notices=tuple(notices))
