import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from agents import DirectPolicy, LambdaPolicy
from agents.cli import flags
from agents.experiments.pictures import mode_map
from agents.learned.settings import RECIPES
from marc_env import SCENARIOS, Scenario
from marc_env.scenario import KEYWORDS


def test_help_loads_no_numerical_library():
    code = (
        "import sys, agents.cli; print(sorted({'numpy', 'gymnasium', 'rich'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_help_names_every_keyword_id_and_learner(marc):
    status, out, _ = marc("train", "--help")
    assert status == 0 and all(f"--{name.replace('_', '-')} " in out for name in KEYWORDS)
    assert flags.IDS.split(", ") == [name.removeprefix("marc/") for name in SCENARIOS]
    assert flags.LEARNERS.split(", ") == list(RECIPES)


def test_solve(marc):
    status, out, _ = marc("solve", "--gains-db", "-10,-9,-8,-16,-13,-15,0", "--buffer-size", "5")
    lines = {line.split("  ")[0]: line.split("  ")[-1].split()[0] for line in out.splitlines()}
    assert status == 0 and "mode shares" in lines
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
    assert status == 2 and message in error
    assert not list(tmp_path.iterdir())


def test_train_then_evaluate_the_measured_trace(marc, tmp_path, measured_trace):
    german = tmp_path / "german.csv"
    text = measured_trace.read_text().replace(",", ";").replace(".", ",").replace("-", "\u2212")
    german.write_text("Flur\n\n" + text, "utf-16")
    for name, trace in (("a", measured_trace), ("b", german)):
        assert (
            marc("train", "--trace", trace, "--trace-unit", "db", "--steps", 9000, "--out", name)[0]
            == 0
        )
    german.unlink()
    status, out, _ = marc("evaluate", "b", "--trace-unit", "db", "--out", "again.json")
    first, again = (
        json.loads((tmp_path / name).read_text()) for name in ("a/result.json", "again.json")
    )
    assert status == 0 and first["throughput"] == again["throughput"]
    assert "best analytic policy" in out and "Hindsight bound" in out and "optimal" not in out
    assert "learned †" in out and "rows 328 to 468" in out
    assert (
        "rows that the run trained on"
        in marc("evaluate", "b", "--trace", measured_trace, "--trace-unit", "db")[1]
    )


@pytest.mark.parametrize("algo", ["scorer", "ppo"])
def test_a_run_that_diverges_says_so(marc, tmp_path, monkeypatch, algo):
    monkeypatch.setattr("torch.nn.functional.mse_loss", lambda a, b: (a - b).sum() * np.nan)
    status, _, error = marc("train", "--algo", algo, "--steps", 1, "--slots", 5, "--out", "run")
    assert status == 2 and "diverged" in error and not (tmp_path / "run/model.zip").exists()


def test_a_dead_channel_has_no_shares(marc):
    flags = ["--gains-db=-inf,-inf,-inf,-inf,-inf", "--slots", 5, "--episodes", 2, "--steps", 1]
    status, out, _ = marc("train", *flags, "--out", "run")
    assert status == 0 and "nan" not in out and marc("evaluate", "run")[0] == 0


def test_a_frozen_channel_has_a_bound_but_no_optimum(marc):
    out = marc("solve", "--correlation", 1)[1]
    assert "dual bound" in out and "optimum" not in out


def test_render(marc, tmp_path):
    assert marc("render", "--agent", "mml", "--slots", 4)[0] == 0
    with Image.open(tmp_path / "marc.gif") as film:
        assert film.n_frames == 4
    assert "never overwritten" in marc("render")[2]
    assert marc("render", "--policy", "--env", "SmallBuffer-v0", "--agent", "$^$=myopic")[0] == 0
    assert (tmp_path / "policy.png").read_bytes().startswith(b"\x89PNG")


def test_the_policy_map_follows_the_policy():
    cell, axes = Scenario(), (np.array([0.0, 5.0]), np.array([1e-3, 1e3]))
    assert (mode_map(DirectPolicy(cell), cell, *axes)[..., 0] == 1).all()
    shares = mode_map(LambdaPolicy(cell), cell, *axes)
    assert np.array_equal(shares[:, 0], shares[:, 1])  # it ignores the backlog
    assert shares[:, 0, 2].tolist() == [0, 1]


def test_reproduce(marc, tmp_path, monkeypatch):
    monkeypatch.setattr("agents.experiments.paper_data.BUFFER_SIZES", (0, 2, 5))
    assert marc("reproduce", "--out", "paper", "--points", 2, "--slots", 2000)[0] == 0
    assert len(list((tmp_path / "paper").iterdir())) == 12
    data = pd.read_csv(tmp_path / "paper/relay_link.csv")
    both = data.dropna(subset=["analytic", "simulated"])
    assert len(both) == 9 and np.allclose(both.simulated, both.analytic, rtol=0.04)
    up_to = data[(data.subsets == "up_to") & (data.eligibility == "every_user")]
    assert all(rows.analytic.is_monotonic_increasing for _, rows in up_to.groupby("gain_db"))
    assert "never overwritten" in marc("reproduce", "--out", "paper")[2]
