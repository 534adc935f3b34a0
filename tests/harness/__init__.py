"""Run the real kernels, and the real code that launches them, with no GPU."""

import os
import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

from gpuscan.backends import selection
from gpuscan.backends.cuda import selftest
from tests.harness.build import why_unavailable
from tests.harness.kernel import ORDERS, KernelFault
from tests.harness.stand_in import DRIVER, StandIn

__all__ = ["ORDERS", "KernelFault", "cuda_on_host", "replaced_cupy", "why_unavailable"]


@contextmanager
def replaced_cupy(module):
    """Make ``import cupy`` give `module` (None: fail), and set aside what was probed before."""
    before = {name: sys.modules[name] for name in ("cupy",) if name in sys.modules}
    sys.modules["cupy"] = module
    try:
        with (
            mock.patch.object(selection, "_probes", {}),
            mock.patch.object(selection, "_driver", lambda: DRIVER),
            mock.patch.dict(os.environ, CUPY_CACHE_IN_MEMORY="1"),
        ):
            yield
    finally:
        sys.modules.pop("cupy", None)
        sys.modules.update(before)


@contextmanager
def cuda_on_host(order="forward", *, self_test=False, traffic=False):
    """Make the ``cuda`` back end run on the harness, and yield the `StandIn` with its counters.

    `traffic` also counts the bytes of global memory that each kernel accesses.
    """
    stand_in = StandIn(order, traffic)
    with ExitStack() as stack:
        stack.enter_context(replaced_cupy(stand_in.module))
        if not self_test:
            stack.enter_context(mock.patch.object(selftest, "self_test", lambda backend: None))
        yield stand_in
