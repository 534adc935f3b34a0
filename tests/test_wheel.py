"""A built wheel works away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from tests.synthetic import two_signals

CHECKOUT = Path(__file__).resolve().parents[1]


def test_a_wheel_scans_and_finds_its_kernels(tmp_path, monkeypatch):
    build = pytest.importorskip("hatchling.build", reason="building a wheel needs hatchling")
    monkeypatch.chdir(CHECKOUT)
    site = tmp_path / "site"
    with zipfile.ZipFile(tmp_path / build.build_wheel(str(tmp_path))) as wheel:
        wheel.extractall(site)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    def kernels(folder):
        return {path.name: path.read_bytes() for path in folder.glob("*.cu")}

    assert kernels(site / "gpuscan/kernels") == kernels(CHECKOUT / "kernels") != {}
    code = "import gpuscan.backends.cuda.device as s; assert s.kernel_sources(); print(s.__file__)"
    assert Path(python("-c", code).strip()).is_relative_to(site)
    assert (site / "gpuscan/backends/cpu/compiled/libloops.so").exists() == bool(shutil.which("cc"))
    np.save(tmp_path / "image.npy", two_signals((40, 44)))
    assert len(json.loads(python("-m", "gpuscan", "scan", "image.npy", "--json"))["peaks"]) == 2
