"""Runs give the numbers, words and refusals that were recorded."""

import pytest

from tests.released.compare import HERE, differences, read, require_none
from tests.released.observe import observe, refusal
from tests.released.runs import ALSO_ON_CUDA, REFUSALS, RUNS

pytestmark = pytest.mark.usefixtures("among_inputs")


@pytest.mark.parametrize("name", RUNS)
def test_run(name):
    record, (found, loaded) = read(f"outputs/{name}.json"), observe(RUNS[name])
    saved = record.pop("saved", None)
    lines = list(differences(record, found))
    if loaded is not None:
        returned = {key: record[key] for key in loaded}
        lines += differences(saved or returned, loaded, "(saved)", exact=False)
    require_none(lines)


@pytest.mark.parametrize("name", ALSO_ON_CUDA)
@pytest.mark.parametrize(
    "backend_name", ["forward", pytest.param("gpu", marks=pytest.mark.gpu)], indirect=True
)
def test_run_on_cuda(name, backend_name):
    record, (found, _) = read(f"outputs/{name}.json"), observe(RUNS[name], backend_name, page=False)
    kept = {key: record[key] for key in ("result", "maps", "ec", "fields.h5") if key in record}
    require_none(differences(kept, found, exact=False))


@pytest.mark.parametrize("line", REFUSALS)
def test_refusal(line):
    assert refusal(line) == read("refusals.json")[line]


def test_every_record_is_checked():
    assert {path.stem for path in (HERE / "outputs").iterdir()} == set(RUNS)
    assert set(read("refusals.json")) == set(REFUSALS)
