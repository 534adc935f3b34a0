"""Compiles the CPU's loops while a wheel is built. With no compiler, the wheel is pure Python."""

import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = "gpuscan/backends/cpu/compiled"
FLAGS = ("-O3", "-ffp-contract=fast", "-shared", "-fPIC")


class CompileLoops(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        folder = Path(self.root, FOLDER)
        # Renaming leaves a process that has the old library open undisturbed.
        library, fresh = folder / "libloops.so", folder / f"{os.getpid()}.so"
        command = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS, *sorted(folder.glob("*.c"))]
        try:
            subprocess.run([*command, "-o", fresh, "-lm"], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"gpuscan will use NumPy alone, which is slower: {error}", file=sys.stderr)
            return
        fresh.replace(library)
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["artifacts"].append(f"/{FOLDER}/{library.name}")
