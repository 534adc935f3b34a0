import pytest

from tests.released import inputs


@pytest.fixture(scope="session")
def input_folder(tmp_path_factory):
    inputs.write(folder := tmp_path_factory.mktemp("released"))
    return folder


@pytest.fixture
def among_inputs(input_folder, monkeypatch):
    monkeypatch.chdir(input_folder)
