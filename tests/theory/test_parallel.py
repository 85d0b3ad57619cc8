"""Tasks on several cores give what one core gives, and leave nothing behind."""

import logging
import multiprocessing
import os
import signal
import threading
import warnings

import pytest
from shortcuts import own_cache, smaller_samples

from agents.scoring.comparison.baseline_scores import evaluate_baselines
from agents.scoring.protocol import Protocol
from marc_env import InputError, InputWarning, Scenario, make_scenario
from marc_env.support import cores
from marc_env.support.forking import can_fork
from marc_env.theory import parallel
from marc_env.theory.cache import cached
from marc_env.theory.parallel import Task, run_tasks

pytestmark = pytest.mark.skipif(not can_fork(), reason="processes are forked on Linux only")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(parallel, "allowed_cores", lambda: 2)


def in_a_helper(work):
    """Return a task that a helper has run, while this process waited in another."""
    taken = multiprocessing.get_context("fork").Event()
    task = Task(lambda: (taken.set(), work())[1])
    run_tasks([Task(taken.wait, 30), task])
    return task


@cached()
def solved_by(scenario):
    return os.getpid()


def test_a_helper_hands_back_its_results_and_what_it_has_cached(uncached):
    helper = in_a_helper(lambda: solved_by(Scenario())).result()
    assert helper != os.getpid()
    assert solved_by(Scenario()) == helper
    assert not multiprocessing.active_children()


def test_a_helpers_warnings_and_errors_arrive_here(caplog):
    def fail():
        warnings.warn("rough", InputWarning, stacklevel=1)
        logging.getLogger("marc_env").warning("slow")
        raise InputError("too large")

    with pytest.warns(InputWarning, match="rough"):
        task = in_a_helper(fail)
    assert caplog.messages == ["slow"]
    with pytest.raises(InputError, match="too large"):
        task.result()


def test_the_task_of_a_helper_that_is_killed_is_done_here():
    parent = os.getpid()

    def survive():
        if os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return "done"

    assert in_a_helper(survive).result() == "done"


def test_ctrl_c_ends_the_helpers():
    def interrupt():
        assert multiprocessing.active_children()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_tasks([Task(interrupt), Task(signal.pause)])
    assert not multiprocessing.active_children()


def test_nothing_is_forked_beside_a_users_thread():
    stop = threading.Event()
    thread = threading.Thread(target=stop.wait)
    thread.start()
    tasks = [Task(multiprocessing.active_children), Task(os.getpid)]
    run_tasks(tasks)
    stop.set()
    thread.join()
    assert [task.result() for task in tasks] == [[], os.getpid()]


@pytest.mark.parametrize("env_id", ["SmallBuffer-v0", "Traffic-v0"])
def test_a_table_is_the_same_on_one_core_and_on_two(env_id, monkeypatch):
    setting = Protocol(4, 12).setting(make_scenario(env_id))
    tables = []
    for count in (1, 2):
        monkeypatch.setattr(parallel, "allowed_cores", lambda count=count: count)
        with own_cache() as patch:
            smaller_samples(patch, 4096, 512)
            tables.append(evaluate_baselines(setting).to_json())
    assert tables[0] == tables[1]


@pytest.mark.parametrize("text", ["0", "-1", "all", "1.5"])
def test_a_wrong_number_of_cores_is_refused_by_name(text, monkeypatch):
    monkeypatch.setenv("MARC_CORES", text)
    with pytest.raises(InputError, match="MARC_CORES"):
        cores.allowed_cores()
