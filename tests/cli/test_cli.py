"""The `marc` command: its help, its commands, its errors and what it prints."""

import io
import itertools
import json
import logging
import subprocess
import sys
import types
import warnings

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from shortcuts import own_cache, smaller_samples

from agents import DirectPolicy, LambdaPolicy
from agents.cli import flags, main
from agents.cli.spelling import count, join_lists
from agents.learned.settings import RECIPES
from agents.pictures.policy import mode_map
from agents.report import plotting
from agents.support.progress import as_lines
from marc_env import SCENARIOS, InputError, Scenario, __version__
from marc_env.scenario import KEYWORDS


def test_help_loads_no_numerical_library():
    code = (
        "import sys, agents.cli; print(sorted({'numpy', 'gymnasium', 'rich'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_help_names_every_keyword(marc):
    status, out, _ = marc("train", "--help")
    assert status == 0
    assert [name for name in KEYWORDS if f"--{name.replace('_', '-')} " not in out] == []


def test_help_names_every_id():
    assert flags.IDS.split(", ") == [name.removeprefix("marc/") for name in SCENARIOS]


def test_help_names_every_learner():
    assert flags.LEARNERS.split(", ") == list(RECIPES)


def test_version(marc):
    assert marc("--version") == (0, f"marc-env {__version__}\n", "")


def test_solve(marc):
    status, out, _ = marc("solve", "--gains-db", "-10,-9,-8,-16,-13,-15,0", "--buffer-size", "5")
    lines = {line.split("  ")[0]: line.split("  ")[-1].split()[0] for line in out.splitlines()}
    assert status == 0
    assert "mode shares" in lines
    expected = {"lambda*": -0.721, "optimum": 1.761, "long run, buffer 5": 1.606}
    assert {key: float(lines[key]) for key in expected} == pytest.approx(expected, abs=0.002)
    assert lines["arrivals"][:5] == lines["departures"][:5]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve --k-relay 7", "k_relay=7"),
        ("solve --snr-db loud", "snr_db='loud'"),
        ("solve --gains-db 1,2", "2 values"),
        ("solve --env Papr-v0", "Did you mean 'marc/Paper-v0'"),
        ("solve --k-rely 1", "--k-relay"),
        ("solve --scenario none.toml", "does not exist"),
        ("solve --env Paper-v0 --scenario a.toml", "not both"),
        ("train --algo sac", "Allowed: scorer, ppo"),
        ("solve --trace ~nobody-at-all/x.csv", "does not exist"),
        ("solve --channel math:sqrt", "making math:sqrt failed"),
        ("benchmark --env all --env Bogus", "'marc/Bogus'"),
        ("train --algo a2c --envs 1 --set n_steps=1", "a batch of one step"),
        ("train --steps 0", "steps=0"),
        ("train --steps 1,5", "not a count"),
        ("train --steps 50.000", "not a count"),
        ("train --steps 1e999999999", "not a count"),
        ("evaluate --episodes 1M", "episodes=1000000"),
        ("evaluate --slots 2e7", "slots=20000000"),
        ("render --slots 3k", "slots=3000"),
        ("reproduce --slots 20,000,000", "slots=20000000"),
        ("solve --samples 0k", "samples=0"),
        ("solve --horizon 0e3", "=0 is not allowed"),
        ("solve --gains-db -1 -2", "2 values"),
        ("train --seed -1", "seed=-1"),
        ("train --set gamma=2", "gamma=2"),
        ("train --set gama=0.9", "Did you mean 'gamma'"),
        ("train --set gamma", "NAME=VALUE"),
        ("train --algo dqn --set n_steps=100000000", "from 1 to 100"),
        ("train --set n_steps=100000000", "above the limit"),
        ("train --resume --out nowhere", "not a run folder"),
        ("evaluate nowhere", "not a run folder"),
        ("evaluate --agent ppo", "trained first"),
        ("evaluate --agent lamda", "Did you mean 'lambda'"),
        ("evaluate --agent optimal --env SlowFading-v0", "no exact episode optimum"),
        ("evaluate --agent optimal=random", "is taken"),
        ("benchmark --seeds 0", "seeds=0"),
        ("benchmark --agent nowhere:make", "cannot import"),
        ("benchmark --set tau=0.5", "hyperparameter of scorer"),
        ("render --out film.mp4", ".gif"),
        ("reproduce --points 1", "points=1"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(marc, tmp_path, command, message):
    status, _, error = marc(*command.split())
    assert status == 2
    assert message in error
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("rough", "few_points")
def test_train_then_evaluate_the_measured_trace(marc, tmp_path, measured_trace):
    german = tmp_path / "german.csv"
    text = measured_trace.read_text().replace(",", ";").replace(".", ",").replace("-", "\u2212")
    german.write_text("Flur\n\n" + text, "utf-16")
    for name, trace in (("a", measured_trace), ("b", german)):
        brief = "--steps", 8192, "--episodes", 20
        assert marc("train", "--trace", trace, "--trace-unit", "db", *brief, "--out", name)[0] == 0
    german.unlink()
    status, out, _ = marc("evaluate", "b", "--trace-unit", "db", "--out", "again.json")
    first, again = (
        json.loads((tmp_path / name).read_text()) for name in ("a/result.json", "again.json")
    )
    assert status == 0
    assert first["throughput"] == again["throughput"]
    assert "best baseline" in out
    assert "hindsight bound" in out
    assert "optimal" not in out
    assert "learned †" in out
    assert "rows 328 to 468" in out
    _, on_all_rows, _ = marc("evaluate", "b", "--trace", measured_trace, "--trace-unit", "db")
    assert "rows that the run trained on" in on_all_rows


@pytest.mark.parametrize("algo", ["scorer", "ppo"])
def test_a_run_that_diverges_says_so(marc, tmp_path, monkeypatch, algo):
    monkeypatch.setattr("torch.nn.functional.mse_loss", lambda a, b: (a - b).sum() * np.nan)
    status, _, error = marc("train", "--algo", algo, "--steps", 1, "--slots", 5, "--out", "run")
    assert status == 2
    assert "diverged" in error
    assert not (tmp_path / "run/model.zip").exists()


def test_a_dead_channel_has_no_shares(marc):
    flags = ["--gains-db=-inf,-inf,-inf,-inf,-inf", "--slots", 5, "--episodes", 2, "--steps", 1]
    status, out, _ = marc("train", *flags, "--out", "run")
    assert status == 0
    assert "nan" not in out
    assert marc("evaluate", "run")[0] == 0


def test_solve_names_one_slot_in_the_singular(marc):
    status, out, _ = marc("solve", "--horizon", 1, "--samples", 2000)
    assert status == 0
    assert "\n1 slot " in out


def test_a_frozen_channel_has_a_bound_but_no_optimum(marc):
    out = marc("solve", "--correlation", 1)[1]
    assert "dual bound" in out
    assert "optimum" not in out


@pytest.mark.usefixtures("rough")
def test_render_writes_a_frame_for_each_slot(marc, tmp_path):
    assert marc("render", "--agent", "mml", "--slots", 4)[0] == 0
    with Image.open(tmp_path / "marc.gif") as film:
        assert film.n_frames == 4


def test_render_overwrites_nothing(marc, tmp_path):
    (tmp_path / "marc.gif").write_bytes(b"GIF89a")
    _, _, error = marc("render")
    assert "never overwritten" in error


@pytest.mark.usefixtures("rough")
def test_render_plots_the_policy_of_an_agent_whose_name_looks_like_mathematics(marc, tmp_path):
    assert marc("render", "--policy", "--env", "SmallBuffer-v0", "--agent", "$^$=myopic")[0] == 0
    assert (tmp_path / "policy.png").read_bytes().startswith(b"\x89PNG")


def mode_shares(policy_class):
    """The policy's map on two backlogs and two relay SNRs, with shape (SNRs, backlogs, modes)."""
    cell = Scenario()
    return mode_map(policy_class(cell), cell, np.array([0.0, 5.0]), np.array([1e-3, 1e3]))


def test_the_direct_policys_map_has_only_the_direct_mode():
    assert (mode_shares(DirectPolicy)[..., 0] == 1).all()


def test_the_lambda_policys_map_ignores_the_backlog():
    shares = mode_shares(LambdaPolicy)
    assert np.array_equal(shares[:, 0], shares[:, 1])


def test_the_lambda_policys_map_forwards_only_on_a_strong_relay_link():
    assert mode_shares(LambdaPolicy)[:, 0, 2].tolist() == [0, 1]


@pytest.fixture(scope="module")
def reproduced(tmp_path_factory):
    """The folder of a small `marc reproduce`."""
    folder = tmp_path_factory.mktemp("reproduce") / "paper"
    with own_cache() as patch:
        unknown = types.SimpleNamespace(are_known=lambda _: False)  # as in `no_user_shares`
        patch.setattr("agents.scoring.rollout.loop.user_shares", unknown)
        patch.setattr("agents.paper.data.BUFFER_SIZES", (0, 2, 4))
        patch.setitem(plotting._STYLE, "savefig.dpi", 50)
        smaller_samples(patch, 2**13, 512)
        with pytest.raises(SystemExit) as stop:
            main(["reproduce", "--out", str(folder), "--points", "2", "--slots", "1000"])
    assert stop.value.code == 0
    return folder


def test_reproduce_writes_four_figures_in_three_formats(reproduced):
    assert len(list(reproduced.iterdir())) == 12


def test_reproduce_simulates_what_it_solves(reproduced):
    data = pd.read_csv(reproduced / "relay_link.csv")
    both = data.dropna(subset=["analytic", "simulated"])
    assert len(both) == 9
    assert np.allclose(both.simulated, both.analytic, rtol=0.04)


def test_reproduce_finds_that_higher_access_limits_never_lose(reproduced):
    data = pd.read_csv(reproduced / "relay_link.csv")
    up_to = data[(data.subsets == "up_to") & (data.eligibility == "every_user")]
    assert all(rows.analytic.is_monotonic_increasing for _, rows in up_to.groupby("gain_db"))


def test_reproduce_overwrites_nothing(marc, reproduced):
    _, _, error = marc("reproduce", "--out", reproduced)
    assert "never overwritten" in error


@pytest.mark.parametrize(
    "text", ["50000", "50,000", "50_000", "50k", "50K", "5e4", "5E+4", "0.05M", "0.5e5"]
)
def test_each_spelling_of_a_count_gives_the_same_int(text):
    assert repr(count(text)) == "50000"


@pytest.mark.parametrize(
    ("text", "value"), [("2M", 2_000_000), ("1.1k", 1100), ("1,500k", 1_500_000)]
)
def test_a_suffix_multiplies_a_count(text, value):
    assert count(text) == value


@pytest.mark.parametrize("text", ["0,500", "5,00", "1.5", "1.2345k", "k", ""])
def test_other_texts_are_not_counts(text):
    assert not isinstance(count(text), int)


def test_hyperparameters_are_counts_except_the_layers():
    values = flags.hyperparameters(["buffer_size=1e5", "batch_size=1,024", "net_arch=64,128"])
    assert repr(list(values.values())) == "[100000, 1024, [64, 128]]"


@pytest.mark.parametrize(
    "typed",
    [
        "--gains-db -11 -9 -inf -13 0",
        "--gains-db=-11 −9 -inf -13 0",
        "--gains-db [-11, -9, -inf, -13, 0]",
    ],
)
def test_lists_need_no_quotes(marc, typed):
    quoted = marc("solve", "--gains-db=-11,-9,-inf,-13,0", "--rician-k=1,2,3", "--samples=2000")
    assert quoted[0] == 0
    assert marc("solve", *typed.split(), "--rician-k", 1, 2, 3, "--samples", "2k") == quoted


def test_a_run_after_a_list_is_not_part_of_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "7").mkdir()
    assert join_lists(["--k", "1", "7", "3", "run"], ["--k"]) == ["--k=1 7 3", "run"]
    assert join_lists(["--k", "1", "7"], ["--k"]) == ["--k", "1", "7"]


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "gbk"])
def test_any_encoding_prints(marc, tmp_path, monkeypatch, encoding):
    def printed(*words):
        stream = io.TextIOWrapper(io.BytesIO(), encoding)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            status = marc(*words)[0]
        stream.flush()
        return status, stream.buffer.getvalue().decode(encoding, "replace")

    name = "λ†\U0001f4e1"
    flags = ("--episodes", 2, "--slots", 5, "--details", "--out", "a.json")
    status, out = printed("evaluate", "--agent", f"{name}=direct", *flags)
    assert status == 0
    assert name in json.loads((tmp_path / "a.json").read_text())["throughput"]
    lines = [line for line in out.splitlines() if " loses " not in line]
    rows = [line for line in lines if "U0001f4e1" in line or "myopic" in line]
    widths = [len(row) for row in rows]  # two each of scores, delays and users' bits
    assert len(rows) == 6
    if encoding != "gbk":
        assert widths[::2] == widths[1::2]
    for words in (["solve", "--env", name], ["solve", f"--{name}"]):
        status, out = printed(*words)
        assert status == 2
        assert "Error" in out
    assert printed("train", "--help")[0] == 0


def test_scores_are_written_before_they_are_printed(marc, tmp_path, monkeypatch):
    def closed(*_, **__):
        raise OSError("the terminal is gone")

    monkeypatch.setattr("agents.cli.output.show", closed)
    assert marc("evaluate", "--episodes", 2, "--slots", 5, "--out", "a.json")[0] == 2
    assert "optimal" in json.loads((tmp_path / "a.json").read_text())["throughput"]


def test_off_a_terminal_progress_is_printed_as_the_work_goes_on(capsys):
    from agents.cli.output import progress_bars

    with progress_bars() as report:
        report("Training", 0, 5000)
        assert capsys.readouterr().err == "Training: 0 of 5,000\n"


@pytest.mark.parametrize(("seconds_a_step", "lines"), [(0.001, 2), (0.125, 14), (60, 101)])
def test_progress_lines_are_few(seconds_a_step, lines):
    written = []
    report = as_lines(written.append, itertools.count(0, seconds_a_step).__next__)
    for done in [*range(1001), 1000]:
        report("Work", done, 1000)
    assert len(written) == lines
    assert written[-1].startswith("Work: 1,000 of 1,000 after")
    if lines == 101:
        assert written[10] == "Work: 100 of 1,000 after 100 min, about 15 h left"


@pytest.mark.parametrize(
    ("command", "days"), [("evaluate", 293), ("train", 351), ("benchmark --seeds 2", 410)]
)
def test_a_huge_job_tells_its_time_first(marc, tmp_path, monkeypatch, command, days):
    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("agents.learned.training.evaluate_baselines", stop)
    monkeypatch.setattr("agents.experiments.score.evaluate_baselines", stop)
    monkeypatch.setattr("agents.experiments.benchmark.run_benchmark", stop)
    monkeypatch.setattr("agents.cli.estimate.perf_counter", itertools.count().__next__)
    # At a second for 200,000 slots, each agent's 10^12 take 58 days.
    status, _, error = marc(*command.split(), "--episodes", "100k", "--slots", "10M")
    assert status == 130
    assert f"10,000,000 slots will take roughly {days} days" in error
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("always")
def test_warnings_and_notes_are_plain_lines_told_once(marc, monkeypatch):
    def read(*_):
        for _ in range(2):
            logging.getLogger("marc_env.traces").info("Took %d columns.", 7)
            logging.getLogger("marc_env").debug("A detail.")
            warnings.warn("This looks\nlike power.", stacklevel=1)
        raise InputError("no more")

    monkeypatch.setattr(flags, "scenario_from", read)
    expected = "Took 7 columns.\nWarning: This looks like power.\nError: no more\n"
    assert [marc("solve")[2] for _ in range(2)] == [expected] * 2


@pytest.mark.parametrize("command", ["evaluate", "render"])
def test_a_file_outside_a_run_is_judged_as_a_model(marc, tmp_path, monkeypatch, command):
    def refuse(name, path):
        raise InputError(f"{path} is foreign")

    (tmp_path / "best_model.zip").touch()
    monkeypatch.setattr("agents.experiments.agent_arguments.StoredRun.open", refuse)
    assert marc(command, "best_model.zip")[2] == "Error: best_model.zip is foreign\n"
