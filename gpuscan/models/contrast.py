"""The columns of a design, and contrasts among them: by names, by numbers, or for an F test."""

import ast
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, combinations, product, starmap
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.errors import InputError

# Bounds the time that a contrast takes to parse.
_LONGEST = 2000
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_EVERY = "\0"

Part = tuple[str, str | None]
"""A covariate and None; or a factor, with one level or `_EVERY`."""
Term = tuple[Part, ...]
"""The product of its parts. With none, it is the intercept."""


class Variables(NamedTuple):
    """What is known of each image of a study."""

    images: int
    covariates: Mapping[str, Floats] = {}
    factors: Mapping[str, Sequence[str]] = {}
    interactions: Sequence[tuple[str, ...]] = ()
    subjects: Sequence[str] | None = None
    """Whose each image is. They are a random effect, and no column."""
    blocks: Sequence[str] | None = None
    source: str = "The design"


class Contrast(NamedTuple):
    columns: list[str]
    matrix: Floats
    text: str
    weights: Floats
    """(rows, columns)."""
    is_f: bool
    named: set[str]
    """The variables that it compares."""
    uncentred: list[str]
    """The covariates that were left as they are, because the design has its own constant."""


class _Columns:
    """A mean for each level of each factor, a slope for each covariate, and their interactions.

    Unless the covariates already hold the constant, they are centred and the design gets one.
    """

    def __init__(self, variables: Variables) -> None:
        count, self._factors = variables.images, variables.factors
        slopes = {name: np.asarray(v, np.float64) for name, v in variables.covariates.items()}
        self.own_constant = bool(slopes) and _spans(
            np.column_stack([*slopes.values()]), np.ones(count)
        )
        self._slopes = {
            name: v - (0 if self.own_constant else v.mean()) for name, v in slopes.items()
        }
        self._levels = {name: [*dict.fromkeys(labels)] for name, labels in self._factors.items()}
        self._count = count
        self.terms: list[Term] = []
        for name in (*slopes, *self._factors):
            self.add((name,))
        if not self.own_constant and not self._factors:
            self.terms.append(())

    def add(self, names: Sequence[str]) -> None:
        """Add a variable, or an interaction with all those below it."""
        ordered = [name for name in (*self._slopes, *self._factors) if name in names]
        for chosen in (
            c for size in range(1, len(ordered) + 1) for c in combinations(ordered, size)
        ):
            choices = (
                [(name, level) for level in self._levels.get(name, [None])] for name in chosen
            )
            self.terms += [term for term in product(*choices) if term not in self.terms]

    def matrix(self) -> Floats:
        def values(name: str, level: str | None) -> Array:
            return self._slopes[name] if level is None else np.equal(self._factors[name], level)

        ones = np.ones(self._count)
        return np.column_stack(
            [math.prod(starmap(values, term), start=ones) for term in self.terms]
        )

    def names(self) -> dict[str, Term]:
        """Return what each name in a contrast stands for."""
        names: dict[str, Term] = {"intercept": (), "mean": ()} if self.weights(()).any() else {}
        names |= {name: ((name, None),) for name in self._slopes}
        uses = Counter(chain.from_iterable(self._levels.values()))
        for factor, levels in self._levels.items():
            for level in levels:
                names[f"{factor}[{level}]"] = ((factor, level),)
                if (
                    uses[level] == 1
                    and level not in self._slopes
                    and not re.fullmatch(_NUMBER, level)
                ):
                    names[level] = ((factor, level),)
        return names | {name: ((name, _EVERY),) for name in self._levels if name not in names}

    def weights(self, term: Term) -> Floats:
        """Return the weights of a mean or a slope, averaged evenly over the other factors.

        A factor with `_EVERY` level gives a row for each difference from its first.
        """
        for place, (name, level) in enumerate(term):
            if level == _EVERY:
                each = [
                    (*term[:place], (name, one), *term[place + 1 :]) for one in self._levels[name]
                ]
                first, *others = map(self.weights, each)
                return first - np.vstack(others or [first])
        constants = {name: v[0] for name, v in self._slopes.items() if v[0] and not np.ptp(v)}
        given = dict(term)
        wanted = {name for name in given if name in self._slopes} - constants.keys()

        def weight(column: Term) -> float:
            if {name for name, level in column if level is None} - constants.keys() != wanted:
                return 0.0
            return math.prod(
                (1.0 if name in given else constants.get(name, 1.0))
                if level is None
                else (level == given[name] if name in given else 1 / len(self._levels[name]))
                for name, level in column
            )

        return np.array([*map(weight, self.terms)], float)


def _label(term: Term) -> str:
    parts = (name if level is None else f"{name}[{level}]" for name, level in term)
    return ":".join(parts) or "(intercept)"


def _spans(matrix: Floats, vector: Floats) -> bool:
    scaled = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    fitted = scaled @ np.linalg.lstsq(scaled, vector, rcond=1e-8)[0]
    return bool(np.allclose(fitted, vector, rtol=0, atol=1e-9))


def read_contrast(variables: Variables, given: Any) -> Contrast:
    """Return a contrast's weights, and the design with any interaction that it names."""
    columns = _Columns(variables)
    for interaction in variables.interactions:
        columns.add(interaction)
    names = columns.names()
    if given is None:
        if len(columns.terms) > 1:
            listed = ", ".join(names)
            raise InputError(f"{variables.source} needs a --contrast, written with: {listed}.")
        given = next(iter(names))
    if (weights := _numbers(given)) is None:
        text = normalize("NFC", given)
        expression, terms = _with_placeholders(text, names)
        for term in terms:
            columns.add([name for name, _ in term])
        weights = _evaluated(expression, [*map(columns.weights, terms)], text, names)
        is_f = len(weights) > 1 or any(level == _EVERY for _, level in chain(*terms))
    else:
        weights, is_f = _padded(weights, columns.terms), len(weights) > 1
        terms = [columns.terms[n] for n in np.flatnonzero(weights.any(axis=0))]
        text = "; ".join(_spelt(row, columns.terms) for row in weights)
    slopes = variables.covariates.items() if columns.own_constant else ()
    uncentred = [
        name for name, v in slopes if len(set(v)) > 2 and abs(np.mean(v)) > 0.01 * np.std(v)
    ]
    labels, named = [*map(_label, columns.terms)], {name for name, _ in chain(*terms)}
    return Contrast(labels, columns.matrix(), text, weights, is_f, named, uncentred)


def _numbers(given: Any) -> Floats | None:
    """Return the rows of ``"1 -1"``, ``"1,-1,0; 0,1,-1"`` or a list; None for words."""
    rows = given
    if isinstance(given, str):
        rows = [
            row.replace("−", "-").strip(" []()").replace(",", " ").split()
            for row in given.split(";")
        ]
        if not all(re.fullmatch(_NUMBER, word) for word in chain(*rows)) or not any(rows):
            return None
    with suppress(TypeError, ValueError):
        weights = np.atleast_2d(np.array([row for row in rows if np.size(row)], float))
        if weights.ndim == 2 and np.isfinite(weights).all() and weights.any():
            return weights
    raise InputError(
        f"The contrast {str(given)[:200]!r} is no row of finite weights, not all 0, nor several "
        "rows of one length. Write it as in '1 -1', or '1 -1 0; 0 1 -1' for an F test."
    )


def _padded(weights: Floats, terms: list[Term]) -> Floats:
    """The intercept that the design was given needs no weight."""
    if () in terms and weights.shape[1] == len(terms) - 1:
        return np.insert(weights, terms.index(()), 0, axis=1)
    if weights.shape[1] != len(terms):
        raise InputError(
            f"The contrast has {weights.shape[1]} weights, but the design has {len(terms)} "
            f"columns: {', '.join(map(_label, terms))}. Give one for each, in that order, or use "
            "names."
        )
    return weights


def _spelt(row: Floats, terms: list[Term]) -> str:
    words = []
    for weight, term in zip(row, terms, strict=True):
        factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
        words += [f"{'-' if weight < 0 else '+'} {factor}{_label(term)}"] * bool(weight)
    return " ".join(words).removeprefix("+ ")


def _with_placeholders(text: str, names: Mapping[str, Term]) -> tuple[str, list[Term]]:
    """Return `text` with ``_0``, ``_1``, ... for its names and their products, and those terms.

    Names may hold spaces and signs, and their case is ignored unless it tells two apart.
    """
    ordered, parts, terms = sorted(names, key=len, reverse=True), [], []

    def name(match: re.Match[str]) -> str:
        typed = match[2]
        alike = [one for one in ordered if re.fullmatch(re.escape(one), typed, re.IGNORECASE)]
        if typed not in names and len(alike) > 1:
            raise InputError(
                f"In the contrast, {typed!r} could be {' or '.join(alike)}. Spell it exactly."
            )
        parts.append(names[typed if typed in names else alike[0]])
        return f"\0{len(parts) - 1}\0"

    def term(match: re.Match[str]) -> str:
        terms.append(tuple(chain(*(parts[int(n)] for n in re.findall(r"\d+", match[0])))))
        # No variable interacts with itself.
        return f" _{len(terms) - 1} " if len(dict(terms[-1])) == len(terms[-1]) else "?"

    choices = "|".join(map(re.escape, ordered))
    pattern = re.compile(rf"(?<![\w.])([`'\"]?)({choices})\1(?![\w.])", re.IGNORECASE)
    marked = pattern.sub(name, text[:_LONGEST].replace("\0", "?"))
    expression = re.sub(r"\0\d+\0(\s*[:*×]\s*\0\d+\0)*", term, marked)
    return expression.replace("−", "-").replace("–", "-"), terms


def _evaluated(expression: str, vectors: list[Floats], text: str, names: Iterable[str]) -> Floats:
    def evaluate(node: ast.expr) -> Floats | float:
        match node:
            case ast.Name(id=name) if re.fullmatch(r"_\d+", name) and int(name[1:]) < len(vectors):
                return vectors[int(name[1:])]
            case ast.Name(id=name):
                raise InputError(
                    f"The contrast {text!r} names {name!r}, which the design does not have. "
                    f"Use: {', '.join(names)}."
                )
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return evaluate(operand) * (-1.0 if isinstance(op, ast.USub) else 1.0)
            case ast.BinOp(left=left, op=op, right=right):
                a, b = evaluate(left), evaluate(right)
                if isinstance(op, ast.Add | ast.Sub) and np.shape(a) == np.shape(b):
                    return a + b if isinstance(op, ast.Add) else a - b
                if isinstance(op, ast.Mult) and min(np.ndim(a), np.ndim(b)) == 0:
                    return a * b
                if isinstance(op, ast.Div) and np.ndim(b) == 0 and b:
                    return a / b
        raise SyntaxError

    with suppress(SyntaxError, RecursionError, OverflowError), np.errstate(all="ignore"):
        parsed = (ast.parse(row.strip(), mode="eval") for row in expression.rstrip("; ").split(";"))
        rows = [evaluate(row.body) for row in parsed]
        if len(text) <= _LONGEST and all(np.ndim(r) and 0 < np.abs(r).max() < np.inf for r in rows):
            return np.vstack(rows)
    raise InputError(
        f"The contrast {text[:200]!r} is no weighted sum of the design's names. Write it as "
        f"in 'a - b' or '(a + b)/2 - c', with: {', '.join(names)}."
    )
