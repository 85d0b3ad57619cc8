"""What a user's script meets while its worker processes start."""

import os
import signal
import subprocess
import sys

import pytest

from marc_env.support.forking import ctrl_c_held_back

GUARD = 'if __name__ == "__main__":'


def run_script(text, folder):
    (folder / "script.py").write_text(text)
    command = [sys.executable, "script.py"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)


def test_a_script_without_a_guard_gets_one_error_that_names_it(tmp_path):
    script = "import agents\nagents.run_benchmark('Paper-v0', ['myopic'], 'out', jobs=1)"
    error = run_script(script, tmp_path).stderr
    assert GUARD in error.splitlines()[-1]
    assert error.count("Traceback") == 1


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_a_worker_that_is_still_starting_leaves_ctrl_c_to_its_parent(tmp_path):
    script = f"""
import os, signal
{GUARD}
    from agents.experiments.executors import LocalExecutor
    LocalExecutor(1).run_packed(b"", [], None)
else:
    os.kill(os.getpid(), signal.SIGINT)
    print("went on", flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""
    ended = run_script(script, tmp_path)
    assert (ended.stdout, ended.stderr) == ("went on\n", "")


def test_ctrl_c_reaches_the_parent_once_the_worker_is_started():
    steps = []
    with pytest.raises(KeyboardInterrupt), ctrl_c_held_back():
        signal.raise_signal(signal.SIGINT)
        steps.append("started")
    assert steps == ["started"]
