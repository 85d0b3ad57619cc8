"""Nothing that was written is lost: to a second writer, a kill, or a full disk."""

import errno
import json
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import reference
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from agents import TrainSettings, resume, train
from agents.experiments.executors import LocalExecutor
from agents.learned.event_log import EventLog
from agents.scoring.protocol import Protocol
from agents.support.storage import atomic, output_folder, write_text
from marc_env import InputError, Scenario

QUICK = ["--episodes", 2, "--slots", 5]
TINY = ["--steps", 64, "--envs", 2, "--set", "n_steps=8", "--set", "batch_size=16", *QUICK]
pytestmark = pytest.mark.usefixtures("few_points")


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("hard_links", [True, False])
def test_of_two_writers_of_a_new_file_the_second_is_refused(tmp_path, monkeypatch, hard_links):
    if not hard_links:
        monkeypatch.setattr(os, "link", failing(errno.EPERM))
    path = tmp_path / ("n" * 250 + ".json")
    with pytest.raises(InputError, match="never overwritten"), atomic(path, new=True) as temporary:
        temporary.write_text("slow")
        write_text(path, "quick", new=True)
        assert temporary.read_text() == "slow"
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "quick")]


def test_default_folders_of_one_second_differ_and_go_if_empty(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("time.strftime", lambda _: "noon")
    together = threading.Barrier(4, timeout=60)

    def claim(writes):
        together.wait()
        with output_folder(None, "ppo") as folder:
            if writes:
                (folder / "file").touch()
            together.wait()
        return folder

    with ThreadPoolExecutor(4) as pool:
        folders = list(pool.map(claim, [True, True, True, False]))
    assert {f.name for f in folders} == {"ppo-noon", "ppo-noon-2", "ppo-noon-3", "ppo-noon-4"}
    assert set(Path("runs").iterdir()) == set(folders[:3])


def test_train_leaves_a_folder_that_another_has_just_claimed(marc, monkeypatch):
    monkeypatch.setattr("time.strftime", lambda *_: "noon")
    Path("runs/scorer-noon").mkdir(parents=True)
    assert marc("train", *TINY)[0] == 0
    assert list(Path("runs").glob("*/result.json")) == [Path("runs/scorer-noon-2/result.json")]


@pytest.mark.parametrize(
    ("command", "rival"),
    [
        ("evaluate --episodes 2 --slots 5 --out a.json", "a.json"),
        ("render --slots 1 --out a.gif", "a.gif"),
        ("render --policy --env SmallBuffer-v0 --out a.svg", "a.svg"),
    ],
)
@pytest.mark.usefixtures("rough")
def test_a_file_that_appears_meanwhile_is_kept(marc, monkeypatch, command, rival):
    monkeypatch.setattr(os, "fsync", lambda _: Path(rival).write_text("theirs"))
    status, out, error = marc(*command.split())
    assert status == 2
    assert f"{rival} exists already" in error
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [(rival, "theirs")]
    assert "myopic" in out or command.startswith("render")


@pytest.mark.parametrize("cause", ["is not a folder", "Read-only file system"])
@pytest.mark.parametrize("command", ["train", "evaluate", "benchmark", "reproduce", "render"])
def test_an_unwritable_out_is_refused_before_any_work(marc, monkeypatch, command, cause):
    def work(*_, **__):
        pytest.fail("the work began")

    for name in (
        "learned.training.evaluate_baselines",
        "experiments.score.evaluate_baselines",
        "experiments.benchmark.LocalExecutor",
        "paper.data.sweep_rows",
        "experiments.agent_specs.make_analytic",
    ):
        monkeypatch.setattr(f"agents.{name}", work)
    if cause == "is not a folder":
        Path("place").touch()
    else:
        Path("place").mkdir()
        monkeypatch.setattr("tempfile.TemporaryFile", failing(errno.EROFS))
    status, _, error = marc(command, "--out", "place/below/new.gif")
    assert status == 2
    assert "cannot write to place/below" in error
    assert cause in error
    assert list(Path().rglob("*")) == [Path("place")]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize(("file", "room"), [("events.*", 1), (".partial-*.zip", 0)])
def test_a_full_disk_gives_one_message_and_the_run_resumes(marc, monkeypatch, file, room):
    path_open = Path.open
    opened = []

    def open_on_full_disk(path, *arguments, **keywords):
        opened.extend([path] * path.match(file))
        full = path.match(file) and len(opened) > room
        return path_open(Path("/dev/full") if full else path, *arguments, **keywords)

    with monkeypatch.context() as disk:
        disk.setattr(Path, "open", open_on_full_disk)
        status, _, error = marc("train", *TINY, "--out", "my run")
    assert status == 2
    assert error.count("No space left") == 1
    assert "Traceback" not in error
    assert error.endswith("marc train --resume --out 'my run'\n")
    assert marc("train", "--resume", "--out", "my run")[0] == 0
    assert json.loads(Path("my run/result.json").read_text())["training"]["steps"] == 64


def test_a_benchmark_on_a_full_disk_says_how_to_carry_on(marc, monkeypatch):
    monkeypatch.setattr(LocalExecutor, "run", failing(errno.ENOSPC))
    status, _, error = marc("benchmark", "--agent", "direct", "--out", "b")
    assert status == 2
    assert "No space left" in error
    assert error.endswith("--resume --out b\n")


def test_the_event_log_holds_what_sb3_would_write(tmp_path):
    def events(folder):
        (file,) = folder.iterdir()
        return [
            (e.file_version, e.step, e.summary) for e in LegacyEventFileLoader(str(file)).Load()
        ]

    ours = tmp_path / "ours"
    theirs = tmp_path / "theirs"
    ours.mkdir()
    log = EventLog(ours)
    logger = Logger(None, [TensorBoardOutputFormat(str(theirs))])
    log.add_texts({"settings": "text"})
    logger.record("settings", "text")
    logger.dump(0)
    for step in (0, 7):
        log.add_scalars({"loss": step / 2}, step)
        logger.record("loss", np.float32(step / 2))
        logger.dump(step)
    logger.close()
    assert events(ours) == events(theirs)


def test_a_start_that_is_killed_anywhere_is_new_or_resumable(tmp_path, monkeypatch):
    cell = Scenario(trace=reference.fading(Scenario(), 20))
    settings = TrainSettings(steps=32, envs=2, hyperparameters={"n_steps": 8, "batch_size": 16})
    run = tmp_path / "run"
    kills = []

    def photographed(action):
        def act(*arguments, **keywords):
            action(*arguments, **keywords)
            if not list(run.glob("events.*")):
                kills.append(shutil.copytree(run, tmp_path / f"kill-{len(kills)}"))

        return act

    with monkeypatch.context() as patch:
        for name in ("fsync", "link"):
            patch.setattr(os, name, photographed(getattr(os, name)))
        patch.setattr(Path, "replace", photographed(Path.replace))
        whole = train(cell, run, settings, Protocol(1))
    started = [(folder / "config.json").exists() for folder in kills]
    assert set(started) == {False, True}
    for folder, resumable in zip(kills, started, strict=True):
        result = resume(folder) if resumable else train(cell, folder, settings, Protocol(1))
        assert result["throughput"] == whole["throughput"]
        assert (folder / "trace.npy").read_bytes() == (run / "trace.npy").read_bytes()
        assert not list(folder.glob(".partial-*"))


def test_a_folder_with_a_users_own_trace_is_not_new(marc):
    Path("data").mkdir()
    np.save("data/trace.npy", reference.fading(Scenario(), 20))
    before = Path("data/trace.npy").read_bytes()
    Path("data/.lock").touch()
    error = marc("train", "--trace", "data/trace.npy", "--trace-unit", "linear", "--out", "data")[2]
    assert "never overwritten" in error
    assert Path("data/trace.npy").read_bytes() == before
