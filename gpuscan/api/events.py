"""`events`: clusters among points."""

import os
from typing import Any

from gpuscan import options
from gpuscan.api.inputs.background import BackgroundOption
from gpuscan.api.inputs.masking import label
from gpuscan.api.inputs.output import Output
from gpuscan.api.inputs.settings import Settings
from gpuscan.api.places.comparisons import against_controls, against_rate, controls_null
from gpuscan.api.places.layout import lay_out
from gpuscan.api.places.points import Points, near, read_points
from gpuscan.api.places.rows import cases_among, repeat_warnings, within
from gpuscan.api.places.territory import read_territory
from gpuscan.api.recipes.count_plan import CountPlan, count_outline
from gpuscan.api.recipes.plan import Prepared
from gpuscan.api.result import Result
from gpuscan.api.runner import Runner
from gpuscan.backends.selection import select_backend
from gpuscan.errors import InputError
from gpuscan.models.counts import CountSmoother
from gpuscan.region import Region

_KEEP_BYTES = 512 << 20


def events(
    table: Any,
    *,
    columns: Any = None,
    coordinates: str = "auto",
    region: Any = None,
    background: Any = "auto",
    mark: str | None = None,
    case: Any = None,
    fwhm: Any = None,
    sigma: Any = None,
    scales: int | None = None,
    alpha: float = 0.05,
    tail: str | None = None,
    inference: str | None = None,
    draws: int | None = None,
    seed: int = 0,
    p_rule: str = "poisson",
    backend: str = "auto",
    threads: int | None = None,
    quiet: bool = False,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    save_fields: bool = False,
    no_report: bool = False,
    underlay: Any = None,
) -> Result:
    """Search points for clusters of every position and width.

    Parameters
    ----------
    table
        One row a point: a CSV, TSV, .xlsx or FITS file, a DataFrame, a dict or an (n, 2) array.
    columns
        The one to three columns of position, as in ``"x,y"``; by default found by their names.
    coordinates
        ``"lonlat"`` or ``"flat"``; by default columns named like angles are projected, and
        widths are then in degrees of arc.
    region
        Where points could fall: ``"0:100,0:50"`` or ``((0, 100), (0, 50))``, a table of a
        polygon's corners, or a mask image. By default the box around the points.
    background
        The number of events for each unit of area, or an image of relative density, such as the
        population. By default the rate is uniform and estimated.
    mark, case
        A column, and its value for cases; all other rows are then controls.
    fwhm, sigma, scales
        The widths searched, in the table's units. By default the FWHM runs from twice the mean
        gap between points to five times that.
    tail
        ``"positive"`` (the default), ``"negative"`` or ``"both"``.
    inference, draws, seed
        ``"ec"`` (the default) for the formula, or ``"simulation"``, which relabels if there
        are controls.
    alpha, p_rule, backend, threads, quiet, output, overwrite, save_fields, no_report, underlay
        As for `scan`.

    Returns
    -------
    Result
        ``amplitude`` is the excess of events for each unit of area, or of the share of cases.

    Examples
    --------
    >>> import gpuscan, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> points = np.vstack([rng.uniform(0, 100, (2000, 2)), rng.normal((30, 70), 2, (100, 2))])
    >>> peak = gpuscan.events(points, region="0:100,0:100").peaks[0]
    >>> round(peak["x"]), round(peak["y"])
    (30, 70)
    """
    given = dict(locals())
    destination, settings = Output.take(given), Settings.take(given)
    expected = BackgroundOption(given)
    if (mark is None) != (case is None):
        raise InputError("--mark COLUMN and --case VALUE go together; give both, or neither.")
    if expected.local or (mark is not None and not expected.auto):
        raise InputError("Give as --background a rate or an image, and only without --mark.")
    rate = options.positive(expected.number, "--background")
    selection = select_backend(settings.backend, settings.threads)

    points = read_points(table, columns, coordinates)
    territory = read_territory(region, points, expected.image)
    inside, warnings = within(points, territory)
    kept = points.values if inside.all() else points.values[inside]
    layout = lay_out(territory, points.frame, len(kept), settings)
    steps, is_case = layout.steps(kept), None
    if mark is None:
        comparison = against_rate(layout, steps, rate)
        warnings += repeat_warnings(kept)
    else:
        is_case = cases_among(points, mark, case, inside, warnings)
        comparison = against_controls(layout, steps, is_case, settings.tail or "positive")

    counts, expectation, mask, draw, base, least_weight = comparison
    whole = Region.of(layout.grid, None)
    searched = Region(layout.grid, whole.box, whole.axes, mask)
    deficits = settings.tail in ("both", "negative")
    keep = 0 if mark is None and inference in (None, "ec") else _KEEP_BYTES
    smoother = CountSmoother(
        selection.backend, searched, layout.scales, expectation, deficits, keep, least_weight
    )
    null = None if mark is None else controls_null(smoother, settings)
    outline = count_outline(searched, layout.scales, settings, layout.notices, null, bool(mark))
    plan = CountPlan.of(outline, smoother, settings, draw, base)
    noise: dict[str, Any] = {
        "model": "poisson" if mark is None else "bernoulli",
        "estimated": rate is None,
    }
    noise |= {"points": len(kept), "observed": len(kept) if is_case is None else is_case.sum()}
    noise |= {"expected": expectation.level * expectation.relative_total}
    noise["varies"] = expected.file is not None
    resolved = {"table": label(table), "columns": points.columns, "frame": points.frame}
    resolved |= {"region": label(region), "bounds": territory.bounds.T}
    resolved |= {"background": expected.label, "mark": mark, "case": case}
    warnings = [*points.table.notices, *points.notices, *territory.notices, *warnings]
    item = Prepared(plan, searched, expectation.standardised(counts), noise, resolved, warnings)
    result = Runner("events", settings, selection).run([item], output is not None)[0]
    result.display.keep_points(steps, is_case)
    if points.frame is not None:
        _restore_angles(result, points)
    return destination.deliver(result)


def _restore_angles(result: Result, points: Points) -> None:
    """Give x and y as the table has them, and not on the projection's plane."""
    peaks, before = result.peaks, result.peaks["lon"].copy()
    if points.frame == "earth" and points.table.numbers(points.columns[0]).max() <= 180:
        peaks["lon"] = near(peaks["lon"], 0)
    else:
        peaks["lon"] %= 360
    for end in ("_low", "_high"):
        peaks["lon" + end] += peaks["lon"] - before
    for end in ("", "_low", "_high"):
        peaks["x" + end], peaks["y" + end] = peaks["lon" + end], peaks["lat" + end]
