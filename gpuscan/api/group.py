"""`group`: a linear model across images, at every position and scale."""

import os
from typing import Any

import numpy as np

from gpuscan import options
from gpuscan.api.inputs.masking import MaskOption, label
from gpuscan.api.inputs.output import Output
from gpuscan.api.inputs.settings import Settings
from gpuscan.api.replicates.cohort import Cohort
from gpuscan.api.replicates.design_table import read_design
from gpuscan.api.replicates.inference import choose_inference
from gpuscan.api.replicates.search import ReplicatedSearch
from gpuscan.api.result import Result
from gpuscan.backends.selection import select_backend
from gpuscan.errors import InputError
from gpuscan.io.series import read_series
from gpuscan.models.design import Design, build_design


def group(
    images: Any,
    *,
    minus: Any = None,
    versus: Any = None,
    design: Any = None,
    contrast: str | None = None,
    columns: Any = None,
    variance: str = "voxel",
    global_scaling: bool = False,
    inference: str | None = None,
    draws: int | None = None,
    seed: int = 0,
    mask: Any = None,
    fwhm: Any = None,
    sigma: Any = None,
    scales: int | None = None,
    noise_fwhm: Any = None,
    alpha: float = 0.05,
    tail: str | None = None,
    p_rule: str = "poisson",
    spacing: Any = None,
    backend: str = "auto",
    threads: int | None = None,
    quiet: bool = False,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    save_fields: bool = False,
    no_report: bool = False,
    underlay: Any = None,
) -> Result:
    """Test a contrast across subjects or replicates, over every position and width.

    Parameters
    ----------
    images
        A list of images, a pattern, a 4-D file, or an array with the subjects along its first
        axis. By default their mean is tested against 0.
    minus
        As many images again, subtracted in order: a paired test.
    versus
        A second, independent group: a two-sample test of `images` minus these.
    design, contrast, columns
        A table with one row an image, and a weighted sum of its column or level names, such as
        ``"patients - controls"``. Text columns are factors. `columns` limits the model to some.
    variance
        ``"voxel"`` for a t field, or ``"pooled"`` for a z field with one variance for the region.
    global_scaling
        Scale each image to a global mean of 100 first.
    inference
        ``"permutation"`` or ``"ec"``. By default permutation, unless there are too few distinct
        draws to reach `alpha`, or at least 100 degrees of freedom; and always if `draws` is given.
    draws, seed
        The number of permutations (5000; all of them if there are no more), and their seed.
    noise_fwhm
        The width that the images already have; estimated when absent. With 0, `fwhm` is the
        smoothing applied, as in SPM and nilearn.

    The other parameters are those of `scan`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import gpuscan, numpy as np
    >>> rows, columns = np.indices((40, 40))
    >>> images = np.random.default_rng(0).standard_normal((20, 40, 40))
    >>> images += np.exp(-((rows - 20) ** 2 + (columns - 10) ** 2) / (2 * 3**2))
    >>> result = gpuscan.group(images, draws=500)
    >>> result.p_value < 0.05, bool(result.maps["significant"][20, 10])
    (True, True)
    """
    given = dict(locals())
    options.choice(given.pop("inference"), "--inference", (None, "ec", "permutation"))
    destination, settings = Output.take(given), Settings.take(given)
    pooled = options.choice(variance, "--variance", ("voxel", "pooled")) == "pooled"
    own_width = options.lengths(noise_fwhm, "--noise-fwhm", zero=True)
    if versus is not None and (design is not None or minus is not None):
        raise InputError("--versus makes its own design; leave out --design and --minus.")
    selection = select_backend(settings.backend, settings.threads)
    masking = MaskOption(mask, settings.spacing)

    cohort = Cohort(masking, global_scaling)
    partners = None if minus is None else read_series(minus, settings.spacing, "paired image")
    first = cohort.add(read_series(images, settings.spacing, "image"), partners)
    if versus is not None:
        cohort.add(read_series(versus, settings.spacing, "second group's image"))
    model, match = _design(cohort.names, first, design, contrast, columns)
    basis = np.column_stack([model.effect, model.residual])
    region, components = cohort.reduce(basis, model.df, model.effect_size)
    plain = basis.shape[0] == basis.shape[1] and np.allclose(model.effect, model.effect[0])
    search = ReplicatedSearch(
        "group",
        settings,
        selection,
        region,
        components,
        own_width,
        pooled,
        basis if plain else None,
    )

    permutations, cautions = choose_inference(inference, model, search)
    warnings = cohort.notices + model.notices + cautions
    stored = {"columns": model.columns, "matrix": model.matrix, "weights": model.weights}
    noise = {"model": "group", "images": len(cohort.names), "variance": variance, "design": stored}
    noise |= {"match": match, "moves": "permutations" if model.has_constant else "sign flips"}
    resolved = {"images": cohort.names, "mask": masking.label, "design": label(design)}
    resolved |= {"paired": minus is not None, "contrast": model.contrast, "variance": variance}
    resolved |= {"global_scaling": global_scaling, "draws": permutations and permutations.draws}
    resolved |= {"exact": permutations and permutations.exact}
    return destination.deliver(
        search.run(permutations, noise, resolved, warnings, output is not None)
    )


def _design(
    names: list[str], first: int, table: Any, contrast: str | None, columns: Any
) -> tuple[Design, dict[str, Any] | None]:
    if len(names) < 2:
        raise InputError(
            f"A group needs at least two images, and {len(names)} came. For one, use gpuscan scan."
        )
    if table is not None:
        chosen = columns.split(",") if isinstance(columns, str) else columns
        return read_design(table, contrast, chosen, names)
    if columns is not None:
        raise InputError("--columns chooses among the columns of a table; add --design.")
    if first == len(names):
        return build_design(first, {}, {}, contrast), None
    groups = ["first"] * first + ["second"] * (len(names) - first)
    return build_design(len(names), {}, {"group": groups}, contrast or "first - second"), None
