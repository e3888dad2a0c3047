"""Each test runs the command in a folder of its own, which holds pumps.csv."""

import pytest

from tests.cli.files import frame
from torch_mcde.cli import main


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame().to_csv("pumps.csv", index=False)


@pytest.fixture(scope="package")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    frame().to_csv(folder / "pumps.csv", index=False)
    assert main(["detect", str(folder / "pumps.csv"), "--label", "fault", "--out", str(folder / "run")]) == 0
    return folder / "run"


@pytest.fixture
def fails(capsys):
    def check(command, message, status=1):
        capsys.readouterr()
        assert main(command.split()) == status
        error = capsys.readouterr().err
        assert message in error
        assert "Traceback" not in error

    return check
