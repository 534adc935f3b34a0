"""The options that every search over position and scale shares."""

from dataclasses import dataclass
from typing import Any

from gpuscan import options
from gpuscan.errors import InputError
from gpuscan.io.stored import Pick
from gpuscan.scales import MOST_LAYERS, WidthRange

MOST_DRAWS = 1_000_000
_INFERENCE = (None, "ec", "permutation", "simulation")


@dataclass(frozen=True)
class Settings:
    """Checked values of the shared options."""

    fwhm: WidthRange | None
    scales: int | None
    alpha: float
    tail: str | None
    p_rule: str
    spacing: tuple[float, ...] | None
    backend: str
    threads: int | None
    memory: int | None
    inference: str | None
    draws: int | None
    seed: int
    quiet: bool

    @classmethod
    def take(cls, given: dict[str, Any]) -> "Settings":
        """Check the shared options, and remove them from `given`."""
        return cls(
            fwhm=options.fwhm_range(given.pop("fwhm", None), given.pop("sigma", None)),
            scales=options.whole(given.pop("scales", None), "--scales", most=MOST_LAYERS),
            alpha=options.number(given.pop("alpha", 0.05), "--alpha", above=0, below=1),
            tail=options.choice(given.pop("tail", None), "--tail", (None, *options.SIGNS)),
            p_rule=options.choice(given.pop("p_rule", "poisson"), "--p-rule", ("poisson", "ec")),
            spacing=options.lengths(given.pop("spacing", None), "--spacing"),
            backend=options.choice(
                given.pop("backend", "auto"), "--backend", ("auto", "cpu", "cuda")
            ),
            threads=options.whole(given.pop("threads", None), "--threads", most=1024),
            memory=options.size(given.pop("memory", None), "--memory"),
            inference=options.choice(given.pop("inference", None), "--inference", _INFERENCE),
            draws=options.whole(given.pop("draws", None), "--draws", least=2, most=MOST_DRAWS),
            seed=options.whole(given.pop("seed", 0), "--seed", least=0) or 0,
            quiet=bool(given.pop("quiet", False)),
        )


def refuse_unknown(given: dict[str, Any]) -> None:
    if given:
        raise TypeError(f"unexpected keyword argument {next(iter(given))!r}")


def take_pick(given: dict[str, Any]) -> Pick:
    """Check ``frame``, ``channel`` and ``axes``, and remove them from `given`."""
    frame = options.whole(given.pop("frame", None), "--frame", least=0)
    channel = options.whole(given.pop("channel", None), "--channel", least=0)
    return Pick(frame, channel, _letters(given.pop("axes", None)))


def _letters(value: Any) -> str | None:
    if value is None:
        return None
    letters = value.upper().replace(",", "").replace(" ", "") if isinstance(value, str) else ""
    used = set(letters)
    if not used <= set("TCZYX") or len(used) < len(letters) or not used & set("ZYX"):
        raise InputError(
            f"--axes is {value!r}; give one letter for each axis of the array, as in ZYX or TCYX: "
            "Z, Y and X for space, T for frames and C for channels, each at most once."
        )
    return letters
