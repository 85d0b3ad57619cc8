import json

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from agents import LambdaPolicy, MyopicPolicy, Protocol, evaluate
from agents.cli.sweep import _parse
from agents.experiments import sweep
from agents.experiments.jobs import RECORD, Job
from agents.experiments.manifest import record_settings
from agents.experiments.sweep import NUMERIC, varied
from agents.paper import data as paper
from agents.pictures.sweep import draw_sweep
from agents.report import plotting
from agents.scoring.statistics import seed_interval
from marc_env import SCENARIOS, InputError, Scenario, make_scenario


@pytest.mark.usefixtures("rough")
def test_a_sweep_of_a_link_agrees_with_the_papers_figure_and_resumes(marc, tmp_path):
    command = ["sweep", "--agent", "lambda", "--agent", "=x=myopic", "--episodes", "8"]
    command += ["--slots", "200", "--jobs", "1", "--out", "run", "--vary"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plotting, "save", lambda *_, **__: None)  # the second sweep writes them
        assert marc(*command, "U1B=-20")[0] == 0
    first = {path: path.read_bytes() for path in tmp_path.glob("run/cells/**/cell.json")}
    assert marc(*command, "U1B=-20:0:20")[0] == 0
    assert first
    assert all(path.read_bytes() == content for path, content in first.items())

    table = pd.read_csv(tmp_path / "run/throughput-vs-U1B.csv").set_index(["agent", "U1B"])
    for gain in (-20, 0):
        gains = list(make_scenario().gains_db)
        gains[3] = gain
        expected = paper._protocol(Scenario(gains_db=gains), 200, 0)
        row = table.loc["lambda", gain]
        assert [row.throughput, row.low, row.high] == pytest.approx(
            [expected[key] for key in ("simulated", "low", "high")]
        )
        assert row.bound == pytest.approx(table.loc["optimal", gain].throughput)
    assert "'=x" in table.index
    assert not list(tmp_path.glob("run/dropped*"))
    for metric in ("mean_delay", "relay_delay", "delay"):
        assert pd.read_csv(tmp_path / f"run/{metric}-vs-U1B.csv")[metric].any()
    with Image.open(tmp_path / "run/delay-vs-U1B.png") as picture:
        assert picture.width == 700
    assert b"/Type3" not in (tmp_path / "run/throughput-vs-U1B.pdf").read_bytes()


@pytest.mark.parametrize(
    ("text", "key", "values"),
    [
        ("arrival-rate=0.1:0.3:0.1", "arrival_rate", [0.1, 0.2, 0.3]),
        ("u1b=0:-5:-2", "U1B", [0, -2, -4]),
        ("buffer_size=1, 2.5,none", "buffer_size", [1, 2.5, np.inf]),
    ],
)
def test_the_values_of_vary(text, key, values):
    assert _parse([text]) == (key, values)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary U9B=1,2", "unknown key to vary 'U9B'"),
        ("--vary eligibility=1", "unknown key"),
        ("--vary relays=1,2", "unknown key"),
        ("--vary trace_window=5,10", "only with a trace"),
        ("--vary U1B", "is not KEY="),
        ("--vary U1B=0:1", "is not START:STOP:STEP"),
        ("--vary U1B=0:1:0", "STEP other than 0"),
        ("--vary U1B=0:1:-1", "never reaches"),
        ("--vary U1B=0:1:1e-9", "limit of 500"),
        ("--vary U1B=1,nan", "U1B=nan"),
        ("--vary U1B=1,two", "U1B='two'"),
        ("--vary deadline=2,2.5", "whole number"),
        ("--vary correlation=0,2", "from -1 to 1"),
        ("--vary snr_db=1 --snr-db 3", "both by its flag"),
        ("--vary snr_db=0,1 --log", "above 0"),
        ("--vary RB=1 --vary U1B=1", "once"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(marc, tmp_path, flags, message):
    status, _, error = marc("sweep", *flags.split())
    assert status == 2
    assert message in error
    assert not list(tmp_path.iterdir())


def test_a_link_is_varied_by_its_name():
    cell = make_scenario("ThreeRelays-v0")
    for place, link in enumerate(cell.layout.link_names):
        changed = np.not_equal(varied(cell, link, 7.5).gains_db, cell.gains_db)
        assert np.flatnonzero(changed).tolist() == [place]


def test_a_link_is_not_varied_under_a_trace():
    with pytest.raises(InputError, match="with a trace"):
        varied(Scenario(trace=np.ones((20, 7))), "RB", 0)


@pytest.mark.parametrize(
    ("env_id", "policy", "metrics"),
    [
        ("SmallBuffer-v0", LambdaPolicy, ["mean_delay", "relay_delay"]),
        ("Traffic-v0", MyopicPolicy, ["mean_delay", "relay_delay", "dropped"]),
    ],
)
@pytest.mark.usefixtures("no_user_shares")
def test_the_intervals_of_delay_and_drops_cover_the_truth(env_id, policy, metrics):
    cell = make_scenario(env_id)
    agent = policy(cell)
    long = evaluate(agent, cell, 10_000, 30, seed=999)
    runs = [evaluate(agent, cell, 30, 30, seed) for seed in range(100)]
    for metric in metrics:
        truth = getattr(long, metric)
        spans = [seed_interval([getattr(run, metric)], [run.margins[metric]]) for run in runs]
        assert 88 <= sum(low < truth < high for low, high in spans) <= 99


class Planned(Exception):
    """Carries the scenarios that a sweep would benchmark."""


@pytest.fixture
def planned(monkeypatch):
    """Gives the scenarios of a call that starts a sweep, or None if it is refused. No job runs."""

    def stop(scenarios, *_, **__):
        raise Planned(scenarios)

    monkeypatch.setattr(sweep, "run_benchmark", stop)
    monkeypatch.setattr("agents.cli.estimate.tell_scoring_time", lambda *_: None)

    def scenarios_of(start, *arguments):
        try:
            start(*arguments)
        except Planned as stopped:
            return stopped.args[0]
        except InputError:
            pass
        return None

    return scenarios_of


VALUES = {
    "delay_price": [0, 0.1, 0.5],
    "energy_price": [0, 0.2, 1],
    "snr_db": [0, 10, 25],
    "k_relay": [1, 2],
    "k_base": [1, 2, 3],
    "buffer_size": [2, 5, np.inf],
    "rician_k": [0, 1, 4],
    "correlation": [0, 0.5, 0.9],
    "csi_accuracy": [0.5, 0.9, 1],
    "deadline": [2, 6, np.inf],
    "arrival_rate": [0, 0.2, 0.7],
    "packet_size": [1, 2, 3],
    "rates": [1, 2, 3],
    "users": [1, 2, 3, 4],
}


def made_alone(env_id, keywords):
    try:
        return make_scenario(env_id, **keywords)
    except InputError:
        return None


def random_sweep(rng, key):
    """Draw an id, other keywords and two values in any order, of which the first is valid."""
    while True:
        env_id = str(rng.choice(list(SCENARIOS)))
        names = [name for name in VALUES if name != key and rng.random() < 0.2]
        others = {name: VALUES[name][rng.integers(len(VALUES[name]))] for name in names}
        if key == "users" or rng.random() < 0.3:
            others["placements"] = "random"
        values = [VALUES[key][place] for place in rng.permutation(len(VALUES[key]))[:2]]
        if made_alone(env_id, others | {key: values[0]}) is not None:
            return env_id, others, values


@pytest.mark.parametrize("key", [key for key in NUMERIC if key != "trace_window"])
def test_each_point_has_the_scenario_that_it_has_alone(marc, planned, key):
    rng = np.random.default_rng(NUMERIC.index(key))
    for _ in range(20 if key == "users" else 3):
        env_id, others, values = random_sweep(rng, key)
        alone = {f"{key}={x:g}": made_alone(env_id, others | {key: x}) for x in values}
        expected = None if None in alone.values() else alone

        first = make_scenario(env_id, **others | {key: values[0]})
        assert planned(sweep.run_sweep, first, key, values, [], "out") == expected

        flags = [f"--{name.replace('_', '-')}={value}" for name, value in others.items()]
        vary = f"--vary={key}={values[0]},{values[1]}"
        assert planned(marc, "sweep", "--env", env_id, *flags, vary) == expected


def test_a_single_user_leaves_the_other_points_two_senders(marc, planned):
    points = planned(marc, "sweep", "--vary", "users=1,4")
    assert [each.k_relay for each in points.values()] == [1, 2]


def test_a_stored_point_with_another_k_relay_is_not_carried_on(marc, tmp_path):
    stored = make_scenario("RandomCell-v0", users=4, k_relay=1)
    job = Job("users=4", stored, Protocol())
    (tmp_path / "old" / job.folder).mkdir(parents=True)
    record_settings(tmp_path / "old", [job])
    (tmp_path / "old" / job.folder / RECORD).write_text(json.dumps({}))
    status, _, error = marc("sweep", "--vary", "users=1,4", "--jobs", 1, "--out", "old")
    assert status == 2
    assert "(k_relay was 1, is now 2)" in error


def figure_of(names):
    lines = [(x, name, 1.0, 0.9, 1.1, 2.0, "dual") for x in (1, 2) for name in names]
    columns = ["snr_db", "agent", "throughput", "low", "high", "bound", "bound_kind"]
    return draw_sweep(pd.DataFrame(lines, columns=columns), "snr_db", "throughput", [], False)


@pytest.mark.parametrize("stem", ["A", "Proposed scheduler ", "A very long name, in full " * 3])
def test_the_legend_is_whole_and_inside_the_figure(stem):
    names = [f"{stem}{letter}" for letter in "AB"]
    with plotting.style():
        figure = figure_of(names)
        figure.draw_without_rendering()
    (legend,) = figure.legends
    box = legend.get_window_extent()
    assert min(box.x0, box.y0) >= 0
    assert box.x1 <= figure.bbox.x1
    assert [text.get_text().split() for text in legend.texts[1:]] == [n.split() for n in names]


def test_no_two_agents_share_a_colour_and_a_line():
    figure = figure_of([f"agent {n}" for n in range(16)])
    looks = [(line.get_color(), line.get_linestyle()) for line in figure.legends[0].get_lines()]
    assert len(set(looks)) == 17
    assert len({colour for colour, _ in looks[1:]}) == 10
