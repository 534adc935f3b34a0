"""Plan once, scan often."""

import math
from typing import TYPE_CHECKING, Any

from gpuscan import options as checks
from gpuscan.api.inputs.masking import MaskOption
from gpuscan.api.inputs.settings import Settings, refuse_unknown, take_pick
from gpuscan.api.recipes.choice import recipe_for
from gpuscan.api.recipes.plan import Prepared
from gpuscan.api.recipes.steps import Context
from gpuscan.api.result import Result
from gpuscan.api.runner import Runner
from gpuscan.api.tiling.layout import voxels_within
from gpuscan.backends.selection import select_backend
from gpuscan.image import Image
from gpuscan.io.memory import memory_bytes
from gpuscan.io.stack import Stack, only_frame, open_stack, read_image
from gpuscan.result.record import plain

if TYPE_CHECKING:
    from gpuscan.api.tiling.passes import Mapper

_SHARE_OF_MEMORY = 0.8
_LEAST_MEMORY = 16 << 20


class Scanner:
    """Scans many images with the same options, planning only once.

    The filters, variance maps and threshold are made for the first image, and serve every later
    one with the same region and noise width.

    Parameters
    ----------
    mask
        The search region, as for `scan`. A plain array takes its geometry from this mask.
    **options
        Those of `scan`, but for the ones that save a result.

    Examples
    --------
    >>> import gpuscan, numpy as np
    >>> scanner = gpuscan.Scanner(np.ones((64, 64)), fwhm=(3, 12), noise_sd=1, noise_fwhm=0)
    >>> images = np.random.default_rng(0).standard_normal((3, 64, 64))
    >>> [len(scanner.scan(image).peaks) for image in images]
    [0, 0, 0]
    """

    _KEEP_BYTES = 512 << 20

    def __init__(self, mask: Any = None, **options: Any) -> None:
        self._settings = settings = Settings.take(options)
        checks.choice(settings.inference, "--inference", (None, "ec", "simulation"))
        self._pick = take_pick(options)
        self._mask = MaskOption(mask, settings.spacing)
        selection = select_backend(settings.backend, settings.threads)
        self._runner = Runner("scan", settings, selection)
        self._model_options = dict(options)
        # Kept variance maps may take a quarter of a stated limit.
        keep = min(self._KEEP_BYTES, (settings.memory or self._KEEP_BYTES * 4) // 4)
        self._recipe = recipe_for(options, Context(settings, self._mask, selection.backend, keep))
        refuse_unknown(options)

    def scan(self, image: Any) -> Result:
        """Scan one image: a path, a nibabel image, or a NumPy or CuPy array."""
        return self._scan(image)

    def _scan(self, image: Any, detailed: bool = False) -> Result:
        if isinstance(image, Image):
            return self._runner.run([self._prepare(image)], detailed)[0]
        with open_stack(image, self._settings.spacing, pick=self._pick) as stack:
            return self._scan_frame(stack, only_frame(stack), None, detailed)

    @property
    def _memory(self) -> float:
        return self._settings.memory or _SHARE_OF_MEMORY * memory_bytes()

    def _fits(self, stack: Stack) -> bool:
        """Say whether a frame can be scanned in one piece."""
        return math.prod(stack.grid.shape) <= voxels_within(
            self._memory, self._recipe.BYTES_PER_VOXEL
        )

    def _scan_frame(
        self, stack: Stack, number: int, mapper: "Mapper | None" = None, detailed: bool = False
    ) -> Result:
        """Scan a frame whole if it fits, and else in tiles, smaller ones if the device runs out."""
        memory, whole = self._memory, self._fits(stack)
        while True:
            try:
                if whole:
                    return self._runner.run([self._prepare(stack.frame(number))], detailed)[0]
                return self._scan_tiles(stack, number, memory, mapper)
            except MemoryError:
                self._recipe.forget()
                memory = min(memory, math.prod(stack.grid.shape) * self._recipe.BYTES_PER_VOXEL) / 2
                if memory < _LEAST_MEMORY and not whole:
                    raise
                whole = False

    def _scan_tiles(
        self, stack: Stack, number: int, memory: float, mapper: "Mapper | None"
    ) -> Result:
        from gpuscan.api.tiling.scan import scan_in_tiles
        from gpuscan.api.tiling.sources import Source

        source, recipe = Source(stack.opening, number), self._recipe
        result = scan_in_tiles(
            source, self._runner, recipe, self._mask, self._model_options, memory, mapper
        )
        result.options |= plain(self._inputs(stack.header(number)))
        return result

    def _prepare(self, source: Any) -> Prepared:
        image = self._mask.placed(read_image(source, self._settings.spacing, pick=self._pick))
        recipe = self._recipe.for_image(image, lambda at: image.values.flat[at])
        item = recipe.prepare(image)
        item.options = self._inputs(image) | item.options
        return item

    def _inputs(self, image: Image) -> dict[str, Any]:
        name = None if image.name == "The image" else image.name
        return {"image": name, "mask": self._mask.label} | vars(self._pick)
