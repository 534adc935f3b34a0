"""Compiles the CPU's loops while a wheel is built. With no compiler, the wheel is pure Python."""

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = "gpuscan/backends/cpu/compiled"
FLAGS = ("-O3", "-ffp-contract=fast", "-fPIC")
# Sums may be reordered, so that they can be vectorised; NaN keeps its meaning.
KERNEL_FLAGS = (
    *("-std=c++17", "-fno-exceptions", "-fno-math-errno", "-fno-trapping-math"),
    *("-fassociative-math", "-fno-signed-zeros"),
)


def compile_loops(root: Path) -> Path:
    """Build the library in the checkout, and return it."""
    folder, compiler = root / FOLDER, [*shlex.split(os.environ.get("CC", "cc")), *FLAGS]
    # `usable` in separable.c keeps the kernels from a processor that lacks these.
    vectors = ["-mavx2", "-mfma"] * (platform.machine().lower() in ("x86_64", "amd64"))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        kernels, fresh = Path(scratch, "portable.o"), Path(scratch, "libloops.so")
        source = ["-I", root / "kernels", "-c", folder / "portable.cpp"]
        subprocess.run([*compiler, *KERNEL_FLAGS, *vectors, *source, "-o", kernels], check=True)
        sources = [*sorted(folder.glob("*.c")), kernels]
        subprocess.run([*compiler, "-shared", *sources, "-o", fresh, "-lm"], check=True)
        # Renaming leaves a process that has the old library open undisturbed.
        return fresh.replace(folder / fresh.name)


class CompileLoops(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        try:
            library = compile_loops(Path(self.root))
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"gpuscan will use NumPy alone, which is slower: {error}", file=sys.stderr)
            return
        system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{system}")
        build_data["artifacts"].append(f"/{FOLDER}/{library.name}")
