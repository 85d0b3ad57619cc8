import os
import signal
import subprocess
import sys

import pytest

from marc_env.support.forking import ForkedCall, can_fork

pytestmark = pytest.mark.skipif(not can_fork(), reason="only Linux copies a process")


def test_a_copys_error_or_death_reaches_the_caller_and_frees_its_core():
    failing = ForkedCall(lambda: 1 / 0)
    dying = ForkedCall(lambda: os._exit(1), after=failing)
    assert ForkedCall(lambda: 7, after=dying).result() == 7
    with pytest.raises(ZeroDivisionError):
        failing.result()
    with pytest.raises(OSError, match="killed"):
        dying.result()


def test_a_daemon_knows_that_it_may_not_be_copied():
    assert ForkedCall(can_fork).result() is False


def test_a_copy_waits_for_the_one_ahead(tmp_path):
    gate, opener = os.pipe()
    first = ForkedCall(lambda: (tmp_path / "first").write_bytes(os.read(gate, 1)))
    second = ForkedCall((tmp_path / "first").exists, after=first)
    ForkedCall(lambda: os.write(opener, b"x")).result()
    assert first.result() == 1
    assert second.result()
    os.close(gate)
    os.close(opener)


def test_copies_end_when_their_parent_is_killed():
    code = """
import os, signal, time
from marc_env.support.forking import ForkedCall
def work():
    time.sleep(20)
    print("outlived", flush=True)
ForkedCall(work, after=ForkedCall(work))
os.kill(os.getpid(), signal.SIGKILL)
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True)  # waits for them all
    assert (ended.returncode, ended.stdout, ended.stderr) == (-signal.SIGKILL, b"", b"")
