"""A result in words: the verdict, the summary's lines and a paragraph for a paper's Methods."""

import math
import re
from pathlib import PurePath
from typing import NamedTuple

from gpuscan.arrays import Array
from gpuscan.result.formatting import column_texts, p_text, plural, widths_text
from gpuscan.result.noise_wording import is_one_sample, noise_words
from gpuscan.result.record import Record
from gpuscan.theory.siegmund_worsley import CONFIDENCE

_REFERENCES = {
    "Chan": "Chan, H. P. (2009). Maxima of moving sums in a Poisson random field. Advances in "
    "Applied Probability 41, 647–663.",
    "Nardi, Siegmund & Yakir": "Nardi, Y., Siegmund, D. O. & Yakir, B. (2008). The distribution of "
    "maxima of approximately Gaussian random fields. Annals of Statistics 36, 1375–1403.",
    "Siegmund & Worsley": "Siegmund, D. O. & Worsley, K. J. (1995). Testing for a signal with "
    "unknown location and scale in a stationary Gaussian random field. Annals of Statistics 23, "
    "608–639.",
    "Siegmund & Yakir": "Siegmund, D. & Yakir, B. (2000). Tail probabilities for the null "
    "distribution of scanning statistics. Bernoulli 6, 191–213.",
    "Worsley": "Worsley, K. J. (1994). Local maxima and the expected Euler characteristic of "
    "excursion sets of χ², F and t fields. Advances in Applied Probability 26, 13–42.",
}
_SIGNS = {"both": "of either sign", "positive": "above the null", "negative": "below the null"}
_TAILS = {"both": "both tails", "positive": "positive tail", "negative": "negative tail"}
_BOXES = ("intervals", "rectangles", "boxes")


class Subject(NamedTuple):
    """What was searched, and with what."""

    kind: str
    title: str
    inputs: dict[str, str]
    """The summary's first lines."""
    search: str
    """Its line on the region and the filters."""
    methods: list[str]


def verdict(result: Record) -> str:
    """Return the outcome in one sentence."""
    count, alpha = len(result.peaks), result.options["alpha"]
    if count == 0 and result.stat_max >= result.threshold:
        return "The picture departs from a smooth background, but only along edges or ridges."
    if count == 0:
        return (
            f"No peak is significant at a family-wise level of {alpha:g}: the strongest reaches "
            f"{result.stat_max:.2f} (p = {p_text(result.p_value)})."
        )
    first = result.peaks[0]
    subject = "1 peak is" if count == 1 else f"{count:,} peaks are"
    return (
        f"{subject} significant at a family-wise level of {alpha:g}: the strongest reaches "
        f"{first['stat']:.2f} (p = {p_text(first['p_fwe'], first['log10_p_fwe'])})."
    )


def facts(result: Record) -> dict[str, str]:
    """Return what was given and what was inferred, a line each."""
    searched = subject(result)
    (method, _) = _inference(result)
    reason = result.search["backend_reason"]
    return searched.inputs | {
        "Noise": noise_words(result).summary,
        "Search": f"{searched.search}; {_TAILS[result.options['tail']]}",
        "Threshold": f"{result.search['field']} = {result.threshold:.3f}, by {method}",
        "Back end": result.backend + (f" ({reason})" if reason else ""),
    }


def peak_rows(peaks: Array) -> tuple[list[str], list[list[str]]]:
    """Return the header and rows for a terminal, which has no room for the intervals."""
    names = [name for name in peaks.dtype.names or () if name != "log10_p_fwe"]
    header = [name for name in names if not name.endswith(("_low", "_high"))]
    texts = column_texts(peaks)
    return header, [list(row) for row in zip(*(texts[name] for name in header), strict=True)]


def methods(result: Record) -> tuple[str, list[str]]:
    """Return the paragraph with the settings that were used, and the references that it cites."""
    _, source = _inference(result)
    sentences = [
        *subject(result).methods,
        *noise_words(result).methods,
        f"Family-wise p-values, corrected for the whole search, came from {source};",
        _threshold(result),
    ]
    if "fwhm_low" in result.columns and len(result.peaks):
        sentences.append(
            f"Intervals are the extents of approximate {CONFIDENCE:.0%} joint confidence regions "
            "for each peak's position and width."
        )
    text = " ".join(sentences).replace(" x ", " × ")
    cited = set(re.findall(rf"\(({'|'.join(_REFERENCES)}), \d{{4}}\)", text))
    return text, [reference for name, reference in _REFERENCES.items() if name in cited]


def statistic_name(result: Record) -> str:
    return result.search["field"].replace("root 2 LLR", "√(2 LLR)")


def _threshold(result: Record) -> str:
    name, alpha = result.search["field"], result.options["alpha"]
    if not math.isfinite(result.threshold):
        return f"no height could be significant at α = {alpha:g}."
    height = {"both": f"|{name}|", "positive": name, "negative": f"−{name}"}[result.options["tail"]]
    height = "√(2 log likelihood ratio)" if name == "root 2 LLR" else height
    return f"the threshold at α = {alpha:g} was {height} = {result.threshold:.2f}."


def _inference(result: Record) -> tuple[str, str]:
    """Return the source of the p-values, for the summary and for the Methods."""
    search, options = result.search, result.options
    match search["method"]:
        case "permutation":
            draws = f"{'all ' * options['exact']}{options['draws']:,} {result.noise['moves']}"
            return draws, f"the maximum statistic in {draws}"
        case "simulation":
            relabelled = result.command == "events" and options["mark"]
            return (
                f"{options['draws']:,} {'relabellings' if relabelled else 'simulations'}",
                f"the maximum statistic in {options['draws']:,} simulations under the null",
            )
        case "bonferroni":
            return (
                "Bonferroni over the grid, as the narrowest kernel is undersampled",
                "Bonferroni's bound over all positions and widths",
            )
        case "formula":
            authors, year = "Siegmund & Yakir", 2000
            if result.noise["model"] == "points":
                authors, year = "Chan", 2009
            elif search["shape"] == "line":
                authors, year = "Nardi, Siegmund & Yakir", 2008
            return (
                f"the formula of {authors}",
                f"an approximation to the tail of the maximum ({authors}, {year})",
            )
    rule = "1 − exp(−E[EC])" if options["p_rule"] == "poisson" else "E[EC]"
    field = " of a t field (Worsley, 1994)" * (search["df"] is not None)
    name = "expected Euler characteristic"
    return name, f"the {name}{field}, as p = {rule}"


def subject(result: Record) -> Subject:
    return {"events": _events, "group": _group, "windows": _windows}.get(result.command, _image)(
        result
    )


def _image(result: Record) -> Subject:
    stat = result.noise.get("stat")
    image = f"a {stat} map" if stat else noise_words(result).image
    inputs = _image_line(result, _size(result))
    return Subject(
        "Scan", _title(result), inputs, *_scale_search(result, f"{image} ({_region(result)})")
    )


def _group(result: Record) -> Subject:
    noise, contrast = result.noise, result.options["contrast"]
    images = f"{noise['images']} {'paired differences' if result.options['paired'] else 'images'}"
    design = f"{contrast}, in a model of {', '.join(noise['design']['columns'])}"
    if noise["match"]:
        design += f"; rows matched by {noise['match']['matched_by']}"
    return Subject(
        "Group study",
        f"The mean of {images}" if is_one_sample(result) else f"{contrast}, in {images}",
        {"Images": f"{images} of {_size(result)}", "Contrast": design},
        *_scale_search(result, f"{images} ({_region(result)})"),
    )


def _events(result: Record) -> Subject:
    options, points = result.options, f"{result.noise['points']:,} points"
    where = ", ".join(options["columns"]) + " (projected)" * bool(options["frame"])
    inputs = {"Events": f"{options['table']}: {points} at {where}", "Grid": _size(result)}
    points += " on an equal-area projection" * bool(options["frame"])
    return Subject("Events", _title(result), inputs, *_scale_search(result, points))


def _scale_search(result: Record, searched: str) -> tuple[str, list[str]]:
    """Return the summary's line and the Methods' sentence."""
    options, unit = result.options, plural(result.grid.unit)
    low, high = map(widths_text, options["fwhm"])
    short = f"{low} {unit}"
    long = f"a full width at half maximum (FWHM) of {short}"
    if options["scales"] > 1:
        short = f"{low} to {high} {unit} in {options['scales']} scales"
        long = (
            f"{options['scales']} widths, evenly spaced in their logarithm from {low} to {high} "
            f"{unit} full width at half maximum (FWHM)"
        )
    local = result.noise.get("background") == "local"
    kernel = "a difference of Gaussians matched to spots" if local else "Gaussian kernels"
    return f"{result.search['voxels']:,} voxels; FWHM {short}", [
        f"We searched {searched} for signals {_SIGNS[options['tail']]} with gpuscan "
        f"{result.version}, by the scale-space method (Siegmund & Worsley, 1995), using {kernel} "
        f"at {long}."
    ]


def _windows(result: Record) -> Subject:
    points = result.noise["model"] == "points"
    inputs, search = _point_windows(result) if points else _image_windows(result)
    sentences = [
        f"We searched for signals {_SIGNS[result.options['tail']]} with a scan statistic, using "
        f"gpuscan {result.version}.",
        f"The search covered {search.replace(';', ', with')}.",
    ]
    return Subject("Window scan", _title(result), inputs, search, sentences)


def _image_windows(result: Record) -> tuple[dict[str, str], str]:
    search, grid = result.search, result.grid
    size = (
        f"{' x '.join(map(str, grid.shape))} voxels of {widths_text(grid.spacing, 'g')} {grid.unit}"
    )
    if search["shape"] == "line":
        windows = (
            f"lines of FWHM {search['size']:g} pixels and at least {search['shortest']:.0f} long, "
            "at every angle"
        )
    else:
        sides = " to ".join(dict.fromkeys(widths_text(end, "g") for end in search["size"]))
        boxes = _BOXES[len(search["axes"]) - 1]
        windows = f"{search['windows']:,} {boxes} with sides of {sides} voxels"
    return _image_line(result, size), f"{search['voxels']:,} voxels; {windows}"


def _point_windows(result: Record) -> tuple[dict[str, str], str]:
    options, size = result.options, result.search["size"]
    window = {
        "box": f"a box of sides {widths_text(size, 'g')}",
        "disc": f"a disc of diameter {size[0]:g}",
        "cylinder": f"a cylinder of diameter {size[0]:g} and duration {size[-1]:g}",
    }[result.search["shape"]]
    where = ", ".join(options["columns"]) + " (projected, in degrees)" * bool(options["frame"])
    inputs = {"Points": f"{options['table']}: {result.noise['points']:,} at {where}"}
    return inputs, f"{window}, at every position"


def _image_line(result: Record, size: str) -> dict[str, str]:
    name = result.options.get("image")
    return {"Image": f"{name}: {size}" if name else size}


def _size(result: Record) -> str:
    return f"{' x '.join(map(str, result.grid.shape))} voxels{_spacing(result)}"


def _region(result: Record) -> str:
    cells = "voxels" if len(result.grid.shape) == 3 else "pixels"
    return f"{result.search['voxels']:,} {cells}{_spacing(result)}"


def _spacing(result: Record) -> str:
    grid = result.grid
    return f" of {widths_text(grid.spacing)} {plural(grid.unit)}" * (grid.unit != "pixel")


def _title(result: Record) -> str:
    options = result.options
    name = options.get("image") or options.get("table")
    if isinstance(name, str) and name != "<in memory>":
        return PurePath(name).name or name
    if "table" in options:
        return f"A table of {result.noise['points']:,} points"
    return f"An array of shape {' × '.join(map(str, result.grid.shape))}"
