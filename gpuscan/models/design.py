"""A linear model and one t contrast, as orthonormal directions among the images."""

import ast
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpuscan.arrays import Floats
from gpuscan.errors import InputError

# Singular values below this share of the largest are rounding error.
_TOLERANCE = 1e-8
# Bounds the time that a contrast takes to parse.
_LONGEST = 2000


@dataclass(frozen=True, eq=False)
class Design:
    columns: list[str]
    matrix: Floats
    contrast: str
    weights: Floats
    effect: Floats
    """(n,) the unit vector along which the contrast is estimated."""
    effect_size: float
    """The contrast's estimate is this times the images' component along `effect`."""
    nuisance: Floats
    """(n, k): the rest of the model, less the constant."""
    has_constant: bool
    """Whether the null model has a mean, so that images are permuted and not sign-flipped."""
    residual: Floats
    """(n, df)."""
    notices: list[str]

    @property
    def df(self) -> int:
        return self.residual.shape[1]


def build_design(
    count: int,
    covariates: Mapping[str, Floats],
    factors: Mapping[str, Sequence[str]],
    contrast: str | None,
    source: str = "The design",
) -> Design:
    """Return the design with a mean for each level of each factor and a slope for each covariate.

    Unless the covariates already hold the constant, they are centred and the design gets one. A
    level's name stands for its mean over the other factors, and ``intercept`` for the overall one.
    """
    slopes = {name: np.asarray(values, np.float64) for name, values in covariates.items()}
    own_constant = bool(slopes) and _spans(np.column_stack([*slopes.values()]), np.ones(count))
    columns = {
        name: values - (0 if own_constant else values.mean()) for name, values in slopes.items()
    }
    levels = {}
    for name, labels in factors.items():
        for level in dict.fromkeys(labels):
            columns[f"{name}[{level}]"] = np.array([label == level for label in labels], float)
            levels[f"{name}[{level}]"] = (name, level)
    if not own_constant and not factors:
        columns["(intercept)"] = np.ones(count)
    terms = _terms(columns, list(slopes), levels)
    if contrast is None:
        if len(columns) > 1:
            raise InputError(f"{source} needs a --contrast, written with: {', '.join(terms)}.")
        contrast = next(iter(terms))
    design = _fitted(columns, list(slopes), contrast, parse_contrast(contrast, terms), source)
    offset = [k for k, v in slopes.items() if len(set(v)) > 2 and abs(v.mean()) > 0.01 * v.std()]
    if own_constant and offset and not design.has_constant:
        design.notices.append(
            f"{source} has a constant of its own, so nothing is centred: the contrast is tested "
            f"at 0 of {', '.join(offset)}. Leave the constant out to test it at the mean."
        )
    return design


def _terms(
    columns: dict[str, Floats], slopes: list[str], levels: dict[str, tuple[str, str]]
) -> dict[str, Floats]:
    """Return the weights of each name that a contrast may use."""
    unit = dict(zip(columns, np.eye(len(columns)), strict=True))
    factor_means = {
        factor: np.mean([unit[key] for key in levels if levels[key][0] == factor], axis=0)
        for factor in {factor for factor, _ in levels.values()}
    }
    constants = {
        key: unit[key] * values[0]
        for key, values in columns.items()
        if key not in levels and np.ptp(values) == 0 and values[0]
    }
    overall = sum([*factor_means.values(), *constants.values()], np.zeros(len(columns)))
    terms = {"intercept": overall, "mean": overall} if overall.any() else {}
    for key in slopes:
        terms[key] = unit[key] + (overall - constants[key] if key in constants else 0)
    uses = Counter(level for _, level in levels.values())
    for key, (factor, level) in levels.items():
        terms[key] = unit[key] + overall - factor_means[factor]
        if uses[level] == 1 and level not in slopes and not _is_number(level):
            terms[level] = terms[key]
    return terms


def _fitted(
    columns: dict[str, Floats], slopes: list[str], contrast: str, weights: Floats, source: str
) -> Design:
    names, matrix = list(columns), np.column_stack([*columns.values()])
    count, sizes = len(matrix), np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1
    left, singular, right = np.linalg.svd(matrix / sizes)
    rank = int(np.sum(singular > _TOLERANCE * singular[0]))
    if rank >= count:
        raise InputError(
            f"{source} has {rank} independent columns for {count} images, which leaves no degrees "
            "of freedom. Add images, or choose fewer with --columns."
        )
    scaled = weights / sizes
    aliased = np.abs(right[rank:].T @ (right[rank:] @ scaled))
    if np.linalg.norm(aliased) > 1e-6 * np.linalg.norm(scaled):
        involved = np.array(names)[aliased > 1e-6 * aliased.max()]
        raise InputError(
            f"{source} cannot estimate the contrast {contrast!r}, because these columns are "
            f"constant or determine each other: {', '.join(involved)}. Remove one of them."
        )
    notices = []
    if redundant := [key for key in slopes if np.abs(right[rank:, names.index(key)]).sum() > 1e-6]:
        notices.append(
            f"{source} is rank-deficient (columns {', '.join(redundant)}); the contrast can be "
            "estimated all the same."
        )
    model, residual = left[:, :rank], left[:, rank:]
    estimator = model @ (right[:rank] @ scaled / singular[:rank])
    size = float(np.linalg.norm(estimator))
    effect, ones = estimator / size, np.full(count, count**-0.5)
    has_constant = bool(abs(effect @ ones) < 1e-7)
    rest = model @ model.T - np.outer(effect, effect) - has_constant * np.outer(ones, ones)
    values, vectors = np.linalg.eigh(rest)
    nuisance = vectors[:, values > 0.5]
    return Design(
        names, matrix, contrast, weights, effect, size, nuisance, has_constant, residual, notices
    )


def _spans(matrix: Floats, vector: Floats) -> bool:
    scaled = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    fitted = scaled @ np.linalg.lstsq(scaled, vector, rcond=_TOLERANCE)[0]
    return bool(np.allclose(fitted, vector, rtol=0, atol=1e-9))


def _is_number(text: str) -> bool:
    return text.replace(".", "", 1).isdigit()


def parse_contrast(text: str, terms: Mapping[str, Floats]) -> Floats:
    """Return the weights that `text` gives; `terms` has the weights of each name.

    Names may hold spaces and signs, and their case is ignored unless it tells two apart.
    """
    names = sorted(terms, key=len, reverse=True)
    vectors: list[Floats] = []

    def substitute(match: re.Match[str]) -> str:
        typed = match[2]
        alike = [n for n in names if re.fullmatch(re.escape(n), typed, re.IGNORECASE)]
        if typed not in terms and len(alike) > 1:
            raise InputError(
                f"In the contrast, {typed!r} could be {' or '.join(alike)}. Spell it exactly."
            )
        vectors.append(terms[typed if typed in terms else alike[0]])
        return f" _{len(vectors) - 1} "

    def evaluate(node: ast.expr) -> Floats | float:
        match node:
            case ast.Name(id=name) if re.fullmatch(r"_\d+", name) and int(name[1:]) < len(vectors):
                return vectors[int(name[1:])]
            case ast.Name(id=name):
                raise InputError(
                    f"The contrast {text!r} names {name!r}, which the design does not have. "
                    f"Use: {', '.join(terms)}."
                )
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return evaluate(operand) * (-1.0 if isinstance(op, ast.USub) else 1.0)
            case ast.BinOp(left=left, op=op, right=right):
                a, b = evaluate(left), evaluate(right)
                if isinstance(op, ast.Add | ast.Sub) and np.ndim(a) == np.ndim(b):
                    return a + b if isinstance(op, ast.Add) else a - b
                if isinstance(op, ast.Mult) and np.ndim(a) + np.ndim(b) < 2:
                    return a * b
                if isinstance(op, ast.Div) and np.ndim(b) == 0 and b:
                    return a / b
        raise SyntaxError

    choices = "|".join(map(re.escape, names))
    pattern = re.compile(rf"(?<![\w.])([`'\"]?)({choices})\1(?![\w.])", re.IGNORECASE)
    expression = pattern.sub(substitute, text[:_LONGEST]).replace("−", "-").replace("–", "-")
    try:
        with np.errstate(all="ignore"):
            weights = evaluate(ast.parse(expression.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, OverflowError):
        weights = 0.0
    if len(text) > _LONGEST or np.ndim(weights) == 0 or not 0 < np.abs(weights).max() < np.inf:
        raise InputError(
            f"The contrast {text[:200]!r} is no weighted sum of the design's names. Write it as "
            f"in 'a - b' or '(a + b)/2 - c', with: {', '.join(terms)}."
        )
    return np.asarray(weights)
