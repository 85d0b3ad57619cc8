"""What a share is a share of, and the forms in which scenarios and agents may be given."""

import json

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

import agents
from agents.report.text import for_latex
from agents.scoring.arguments import unpack
from agents.scoring.episodes.setting import evaluation_channels
from marc_env import InputError, MarcEnv, MarcVectorEnv, Scenario, make_scenario

ID = "marc/SmallBuffer-v0"
CELL = make_scenario("SmallBuffer-v0")
TINY = agents.TrainSettings("ppo", 64, envs=4, hyperparameters={"n_steps": 8, "batch_size": 32})


class First(agents.Agent):
    def act(self, obs, slot, deterministic):
        return np.zeros(len(obs), int)


def learn(scenario, seed, steps, report):
    return First(scenario)


@pytest.mark.usefixtures("rough")
def test_a_scheduler_with_other_actions_gets_no_share_of_the_bound():
    cell = Scenario(gains_db=[0, -25, -20, -20, 0])
    card = agents.score(["ba", "mml"], cell, 20, 25)
    assert card["throughput"]["ba"] > 1.2 * card["throughput"]["optimal"]
    for key in ("share_of_bound", "share_of_bound_interval", "share_of_optimum"):
        assert card[key]["ba"] is None
        assert card[key]["mml"] is None
    assert "No share is given for ba, mml" in str(card)
    assert "in doubt" not in str(card)


@pytest.mark.usefixtures("rough")
def test_ba_gets_a_share_where_the_scenario_has_its_actions():
    cell = Scenario(gains_db=[0, -25, -20, -20, 0])
    for holding in (cell.replace(k_relay=1, k_base=1), cell.replace(subsets="up_to")):
        assert 0.3 < agents.score("ba", holding, 20, 25)["share_of_bound"]["ba"] < 1


def test_an_agent_that_passes_the_bound_puts_it_in_doubt(monkeypatch):
    class Prophet:
        """Has seen the scored channels, and tries every sequence of three actions on them."""

        def __init__(self, cell):
            from marc_env.rules.action_rates import action_rates

            backlog, bits = np.zeros((2, 1, 300))
            for snr in evaluation_channels(cell, 300, 3, 0).transpose(1, 2, 0):
                direct, flow, _ = action_rates(cell, snr)
                after = (backlog[:, None] + flow).clip(0, 5)
                bits = bits[:, None] + direct + (backlog[:, None] - after).clip(min=0)
                backlog = after.reshape(-1, 300)
                bits = bits.reshape(-1, 300)
            self.plan = iter(np.unravel_index(bits.argmax(axis=0), (9, 9, 9)))

        def predict(self, obs):
            return next(self.plan)

    card = agents.score({"prophet": Prophet, "honest": agents.OptimalPolicy}, CELL, 300, 3)
    assert card["share_of_bound_interval"]["prophet"][0] > 1
    assert card["share_of_bound"]["honest"] == 1
    assert "The bound is in doubt: it is passed beyond the 95% interval by prophet." in str(card)


@pytest.mark.parametrize(
    ("rows", "window", "slots"),
    [(199, 100, None), (300, 100, None), (100, 100, 10), (90, 100, None)],
)
@pytest.mark.usefixtures("rough")
def test_a_table_says_how_many_of_a_traces_rows_it_played(rows, window, slots):
    seen = set()

    class Watcher:
        def predict(self, obs):
            seen.update(obs[:, 0].tolist())
            return np.zeros(len(obs), int)

    trace = np.random.default_rng(0).exponential(size=(rows, 3))
    text = str(agents.score(Watcher(), Scenario(trace=trace, trace_window=window), slots=slots))
    if len(seen) < rows:
        assert f"play {len(seen)} of the {rows} rows" in text
    else:
        assert "rows that could be scored" not in text
        assert rows == 90


def test_a_channel_object_is_scored():
    class Flat:
        def draw(self, rng, mean_snr, slots, envs, state):
            return np.ones((slots, envs, 3)), None, None

    card = agents.score("direct", Scenario(gains_db=[0] * 3, channel=Flat()), 2, 5)
    assert card["share_of_bound"]["direct"] == pytest.approx(1)
    assert "Flat" in str(card)


def limited(**more):
    return gym.make(ID, max_episode_steps=7, **more)


@pytest.mark.parametrize(
    "make",
    [
        limited,
        lambda: gym.wrappers.RecordEpisodeStatistics(gym.wrappers.TimeLimit(limited(), 50)),
        lambda: gym.Wrapper(gym.wrappers.TimeLimit(MarcEnv(CELL), 7)),
        lambda: gym.make_vec(ID, 2, max_episode_steps=7),
        lambda: gym.make_vec(ID, 2, "sync", max_episode_steps=7),
        lambda: gym.make_vec(ID, 1, "async", max_episode_steps=7),
        lambda: agents.MarcVecEnv(MarcVectorEnv(2, CELL, 7)),
        lambda: make_vec_env(limited, 2),
        lambda: make_vec_env(limited, 1, vec_env_cls=SubprocVecEnv, vec_env_kwargs=FORK),
    ],
)
@pytest.mark.usefixtures("rough")
def test_an_environments_time_limit_counts(make):
    env = make()
    assert agents.evaluate("myopic", env, 2) == agents.evaluate("myopic", CELL, 2, 7)
    assert agents.score("myopic", env, 2)["protocol"]["slots"] == 7
    assert agents.evaluate("myopic", env, 2, 5).slots == 5
    env.close()


FORK = {"start_method": "fork"}  # a new interpreter would take seconds


def scaled():
    return gym.wrappers.TransformObservation(gym.make(ID), lambda obs: obs / 4, None)


def attempts_to_store(env, folder):
    return (
        lambda: agents.train(env, folder, TINY),
        lambda: agents.run_benchmark(env, [], folder),
        lambda: agents.run_sweep(env, "RB", [0], [], folder),
    )


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (scaled, "TransformObservation"),
        (lambda: gym.wrappers.ClipReward(gym.make(ID), 0, 1), "ClipReward"),
        (lambda: gym.wrappers.vector.ClipReward(gym.make_vec(ID, 2), 0, 1), "ClipReward"),
        (lambda: make_vec_env(scaled, 2), "TransformObservation"),
    ],
)
def test_a_gymnasium_wrapper_is_applied_but_needs_a_name_to_be_stored(make, name, tmp_path):
    class Stepped:
        def predict(self, obs):
            return (4 * obs[:, 0]).astype(int) % 3

    env = make()
    plain = agents.evaluate(Stepped(), CELL, 2, 7)
    wrapped = agents.evaluate(Stepped(), env, 2, 7)
    card = agents.score(Stepped(), env, 2, 7)
    assert wrapped.reward != pytest.approx(plain.reward)
    assert card["reward"]["agent"] == wrapped.reward
    assert name in card["protocol"]["wrapper"]
    for attempt in attempts_to_store(env, tmp_path):
        with pytest.raises(InputError, match=f"{name}.* needs a name"):
            attempt()
    env.close()


def test_a_wrapper_that_changes_actions_is_refused_by_name(tmp_path):
    env = gym.wrappers.StickyAction(gym.make(ID), 0.5)
    for scoring in (agents.score, agents.evaluate):
        with pytest.raises(InputError, match="StickyAction failed: it changes actions"):
            scoring(First(CELL), env)
    for attempt in attempts_to_store(env, tmp_path):
        with pytest.raises(InputError, match="the wrapper StickyAction"):
            attempt()


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: gym.vector.AsyncVectorEnv([scaled]), "TransformObservation"),
        (lambda: SubprocVecEnv([scaled], **FORK), "a wrapper of <TransformObservation.*"),
        (lambda: VecFrameStack(make_vec_env(ID), 2), "VecFrameStack"),
        (lambda: VecNormalize(make_vec_env(ID)), "VecNormalize"),
    ],
)
def test_a_wrapper_that_is_not_applied_is_refused_by_name(make, name, tmp_path):
    env = make()
    for attempt in (
        lambda: agents.score(First(CELL), env),
        lambda: agents.evaluate(First(CELL), env),
        *attempts_to_store(env, tmp_path),
    ):
        with pytest.raises(InputError, match=f"^{name} may change"):
            attempt()
    env.close()


def test_a_models_own_statistics_are_applied():
    env = VecNormalize(make_vec_env(limited))
    model = PPO("MlpPolicy", env)
    assert agents.evaluate(model, env, 2) == agents.evaluate(model, CELL, 2, 7)


def test_environments_of_different_scenarios_are_refused():
    with pytest.raises(InputError, match="different scenarios"):
        unpack(gym.vector.SyncVectorEnv([limited, lambda: limited(snr_db=3)]))


def test_another_packages_environment_is_refused():
    with pytest.raises(InputError, match="neither a Scenario"):
        unpack(gym.make("CartPole-v1"))


QUICK = {"protocol": agents.Protocol(3, 7), "seeds": [0], "jobs": 1}


@pytest.fixture(scope="module")
def expected():
    """The throughput of `First` under the quick protocol."""
    return agents.evaluate(First(CELL), CELL, 3, 7).throughput


@pytest.fixture(scope="module")
def tiny_run(tmp_path_factory):
    """A run that trained on an environment with a time limit: its folder and its throughput."""
    folder = tmp_path_factory.mktemp("forms") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("agents.report.plotting.save", lambda *_, **__: None)
        card = agents.train(limited(), folder, TINY, agents.Protocol(3))
    return folder, card["throughput"]["learned"]


def test_evaluate_and_score_take_every_form_of_scenario_and_agent(expected, tmp_path):
    file = tmp_path / "cell.toml"
    file.write_text(f'env = "{ID}"')
    for scenario in (CELL, "SmallBuffer-v0", file, str(file), limited()):
        for agent in (First, First(CELL), lambda cell: First(cell), f"{__name__}:First"):
            assert agents.evaluate(agent, scenario, 3, 7).throughput == expected
            assert agents.score({"x": agent}, scenario, 3, 7)["throughput"]["x"] == expected


def test_evaluate_takes_a_run_folder(tiny_run):
    folder, learned = tiny_run
    assert agents.evaluate(folder, ID, 3, 7).throughput == learned


@pytest.mark.usefixtures("no_figure_files")
def test_a_benchmark_takes_every_form_of_agent(expected, tiny_run, tmp_path):
    folder, learned = tiny_run
    entrants = ["lambda", agents.MyopicPolicy, First, TINY, learn, folder]
    rows = agents.run_benchmark(ID, entrants, tmp_path / "b", **QUICK)["rows"]
    throughput = {
        row["agent"]: row["throughput"] for row in rows if row["scenario"] == "SmallBuffer-v0"
    }
    assert throughput["First"] == throughput["learn"] == expected
    assert throughput["ppo"] == throughput["run"] == learned
    page = (tmp_path / "b/report.html").read_text()
    assert page.count("<table>") == 6  # the overview; scores, regret, speed, queues and users
    assert "Interquartile mean" not in page


@pytest.mark.usefixtures("no_figure_files")
def test_a_sweep_takes_a_dictionary_of_agents(expected, tmp_path):
    named = {"x": First(CELL), "y": "mml"}
    rows = agents.run_sweep(ID, "RB", [0], named, tmp_path / "s", **QUICK)["rows"]
    assert rows[0]["throughput"] == expected
    assert rows[1]["share_of_bound"] is None


def test_evaluate_takes_the_seed_flag_of_the_other_commands(marc, tmp_path):
    for flag in ("--seed", "--eval-seed"):
        marc("evaluate", "--env", ID, flag, 5, "--episodes", 3, "--slots", 7, "--out", flag[2:])
        assert json.loads((tmp_path / flag[2:]).read_text())["protocol"]["seed"] == 5


@pytest.mark.parametrize("command", ["evaluate", "train", "benchmark", "sweep --vary RB=0"])
def test_too_many_episodes_are_refused_before_any_work(marc, tmp_path, monkeypatch, command):
    monkeypatch.setattr("agents.scoring.comparison.baseline_scores._evaluate_plain", None)
    flags = ["--env", "BusyNetwork-v0", "--deadline", "1000", "--episodes", "1851"]
    status, _, error = marc(*command.replace("RB", "R1B").split(), *flags)
    assert status == 2
    assert "from 1 to 1,850" in error
    assert not list(tmp_path.iterdir())


def test_a_name_reaches_latex_as_ascii():
    assert for_latex("β ≥ 2 µs, Émile 中") == r"$\beta$ $\geq$ 2 $\mu$s, \'{E}mile (U+4E2D)"


def test_every_character_reaches_latex_as_ascii():
    assert for_latex("".join(map(chr, range(0x20, 0x3000)))).isascii()
