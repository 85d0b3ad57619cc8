import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MARC_CACHE_DIR"] = ""  # every result is worked out, and the user's cache is left alone

from pathlib import Path

import hypothesis
import pytest

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def measured_trace():
    path = Path(__file__).parents[2] / "shared" / "traces" / "indoor_ble_db.csv"
    if not path.exists():
        pytest.skip("the measured trace is not part of the project")
    return path


@pytest.fixture
def marc(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder: (exit status, stdout, stderr)."""
    from agents.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run
