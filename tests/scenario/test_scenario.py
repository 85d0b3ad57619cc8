import collections
import dataclasses
import json
import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest

from agents.cli.flags import _parse
from agents.support.records import describe, scenario_name
from marc_env import InputError, LimitError, MarcEnv, Scenario, load_scenario, make_scenario
from marc_env.errors import InputWarning

NAN = float("nan")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"k_relay": 0}, "k_relay=0.*from 1 to 3"),
        ({"k_relay": 4}, "k_relay=4.*from 1 to 3"),
        ({"k_relay": 3}, "k_base=2.*from 3 to 4"),
        ({"k_base": 5}, "k_base=5.*from 2 to 4"),
        ({"k_base": 2.5}, "k_base=2.5.*whole number"),
        ({"k_relay": True}, "k_relay=True"),
        ({"gains_db": [0] * 6}, r"6 values.*2M\+1"),
        ({"gains_db": [0, NAN, 0, 0, 0]}, r"gains_db\[1\]=nan"),
        ({"gains_db": [0, 0, 0, 0, np.inf]}, r"gains_db\[4\]=inf"),
        ({"gains_db": "0,0,0"}, "gains_db has 1 values"),
        ({"snr_db": NAN}, "snr_db=nan"),
        ({"buffer_size": -1}, "buffer_size=-1.*from 0"),
        ({"buffer_size": NAN}, "buffer_size=nan"),
        ({"bufer_size": 3}, "'bufer_size'. Did you mean 'buffer_size'"),
        ({"eligibility": "sums"}, "'sums'.*every_user, sum"),
        ({"subsets": "upto"}, "'upto'.*exact, up_to"),
        ({"rician_k": -1}, "rician_k=-1"),
        ({"correlation": 1.5}, "correlation=1.5.*-1 to 1"),
        ({"csi_accuracy": (0.9, 0.8)}, "one value, or three"),
        ({"trace_unit": "db"}, "needs a trace"),
        ({"trace": np.ones((9, 7)), "trace_unit": "dBm"}, "'dBm'.*received power"),
        ({"trace": np.ones((9, 7)), "correlation": 0.5}, "correlation.*trace"),
        ({"trace": np.ones((9, 7)), "trace_window": 0}, "trace_window=0"),
        ({"trace": np.ones((7, 467))}, "transposed"),
        ({"trace": np.ones((7, 468))}, "transposed"),
        ({"trace": np.ones((9, 6))}, "6 columns"),
        ({"trace": np.ones(7)}, "rows × links"),
        ({"trace": np.ones((9, 7), complex)}, "complex"),
        ({"trace": [[1, 1, 1, 1, 1], [1, 1, -2, 1, 1]]}, "row 2, column U1B: -2 is negative"),
        ({"channel": 3}, "channel=3"),
        ({"channel": "no_such_module:make"}, "cannot import"),
        ({"buffer_size": 10**400}, "buffer_size=<a number of over 300 digits>"),
        ({"gains_db": [0, 0, -(10**5000)]}, "over 300 digits"),
        ({"trace_window": 10**5000}, "over 300 digits"),
        ({"subsets": [10**5000]}, "over 300 digits"),
        ({"render_mode": "ansi"}, "rgb_array, human"),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises(InputError, match=message):
        MarcEnv(**keywords)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_the_error_comes_through_gymnasium(make):
    with pytest.raises(InputError, match="Did you mean 'k_relay'"):
        make("marc/Paper-v0", k_rely=1)


def test_too_many_actions_are_refused_before_anything_is_allocated():
    tracemalloc.start()
    with pytest.raises(LimitError, match="250,000"):
        Scenario(gains_db=[0] * 129, k_relay=8, k_base=9)
    assert tracemalloc.get_traced_memory()[1] < 200_000
    tracemalloc.stop()


def test_a_large_cell_lists_all_its_actions():
    actions = Scenario(gains_db=[0] * 65, k_relay=3, k_base=4).actions
    assert len(actions) == 45_880
    assert actions[35_960] == (2, (0, 1, 2))
    assert actions[-1] == (3, (29, 30, 31))


def test_a_scenario_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        make_scenario("SmallBuffer-v0").k_base = 3


def test_scenarios_are_compared_and_hashed_by_value():
    cell = make_scenario("SmallBuffer-v0")
    same = make_scenario("marc_env:marc/StrongRelay-v0", buffer_size=5.0)
    assert cell == same
    assert hash(cell) == hash(same)
    assert cell != dataclasses.replace(cell, buffer_size=4)


def test_a_scenario_equals_its_unpickled_copy():
    cell = make_scenario("SmallBuffer-v0")
    assert cell == pickle.loads(pickle.dumps(cell))


def test_equal_traces_share_one_array():
    levels = np.full((20, 5), 10.0)
    cell = Scenario(trace=levels, trace_unit="dB")
    assert Scenario(trace=levels, trace_unit="db").trace is cell.trace


def test_a_scenarios_own_trace_cannot_be_given_a_unit():
    cell = Scenario(trace=np.full((20, 5), 10.0), trace_unit="dB")
    with pytest.raises(InputError, match="own is linear"):
        cell.replace(trace_unit="db")


def test_a_trace_is_kept_as_a_read_only_linear_copy():
    levels = np.full((20, 5), 10.0)
    cell = Scenario(trace=levels, trace_unit="dB")
    levels[:] = 0
    assert cell.users == 2
    assert not cell.trace.flags.writeable
    assert dataclasses.replace(cell, k_base=3).trace == pytest.approx(np.full((20, 5), 10.0))


def test_ordinary_spellings_are_taken():
    cell = make_scenario("paper-V0", eligibility="SUM", subsets="Up-To")
    assert cell == Scenario(eligibility="sum", subsets="up_to")


def test_a_single_user_has_one_action_of_each_type():
    alone = make_scenario("StrongRelay-v0", gains_db=[-3, -9, 0])
    assert list(alone.actions) == [(1, (0,)), (2, (0,)), (3, (0,))]


@pytest.mark.parametrize("idle", [{"snr_db": 30}, {"gains_db": [0] * 7}])
def test_a_keyword_that_a_trace_makes_idle_is_warned_of(idle):
    trace = np.ones((9, 7))
    with pytest.warns(InputWarning, match=f"{next(iter(idle))} does nothing with a trace"):
        cell = make_scenario(trace=trace, **idle)
    assert scenario_name(describe(cell.replace(k_base=3))) == "a trace of 9 rows, k_base=3"
    with pytest.warns(InputWarning, match="marc trace"):
        make_scenario("StrongRelay-v0", trace=trace).replace(**idle)


@pytest.mark.parametrize("more", [{}, {"scenario": Scenario()}])
def test_an_unknown_keyword_is_also_pythons_own_error(more):
    """TorchRL tries `frameskip`, and goes on without it only after these words."""
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        gym.make("marc/Paper-v0", frameskip=1, **more)
    assert isinstance(caught.value, InputError)


@pytest.mark.parametrize("sequence", [collections.deque, collections.UserList])
def test_any_sequence_is_read_as_its_items(sequence):
    lists = {"gains_db": [-3, -4, -9, -8, 0], "correlation": [0.1, 0.2, 0.3]}
    env = gym.make("marc/Paper-v0", **{name: sequence(values) for name, values in lists.items()})
    assert env.unwrapped.scenario == Scenario(**lists)
    assert json.loads(env.unwrapped.spec.to_json())["kwargs"].items() >= lists.items()


@pytest.mark.parametrize(("keyword", "word"), [("channel", "none"), ("trace", "None")])
def test_none_in_a_flag_takes_off_a_trace_or_a_channel(keyword, word):
    assert _parse(keyword, word) is None


def test_none_in_a_file_takes_off_a_trace_or_a_channel(tmp_path):
    file = tmp_path / "a.toml"
    file.write_text('trace = "none"\nchannel = "none"')
    assert load_scenario(file) == Scenario()


def test_none_as_a_change_takes_off_a_files_channel(tmp_path):
    file = tmp_path / "a.toml"
    file.write_text('channel = "absent:make"')
    assert load_scenario(file, channel=None) == Scenario()


def test_a_number_of_thousands_of_digits_is_not_valid_toml(tmp_path):
    file = tmp_path / "a.toml"
    file.write_text(f"buffer_size = {'9' * 5000}")
    with pytest.raises(InputError, match="not valid TOML"):
        load_scenario(file)


def test_a_scenario_knows_what_it_was_given():
    cell = Scenario(k_base=2)
    assert cell.was_given("k_base")
    assert not cell.was_given("snr_db")
    assert cell == Scenario()


def test_an_ids_packet_size_goes_with_its_traffic():
    assert make_scenario("Traffic-v0").replace(arrival_rate=None).packet_size == 1


def test_a_packet_size_needs_traffic():
    with pytest.raises(InputError, match="needs traffic"):
        Scenario(k_base=2).replace(packet_size=2)


def test_a_default_k_relay_follows_the_users_through_copies():
    single = make_scenario("RandomCell-v0", users=1).replace(snr_db=5)
    assert pickle.loads(pickle.dumps(single)).replace(users=4).k_relay == 2


@pytest.mark.parametrize("given", [{"k_relay": 1}, {"k_base": 1}])
def test_one_sender_that_was_asked_for_stays_with_more_users(given):
    assert make_scenario("RandomCell-v0", users=1, **given).replace(users=4).k_relay == 1


class Steady:
    def draw(self, rng, mean_snr, slots, envs, state):
        return np.broadcast_to(mean_snr, (slots, envs, len(mean_snr))), None, None


@pytest.mark.parametrize("keywords", [{}, {"trace": np.ones((9, 7))}])
def test_a_pickle_holds_no_built_in_channel_model(keywords):
    assert b"marc_env.channels" not in pickle.dumps(Scenario(**keywords))


def test_a_pickle_keeps_a_users_channel_model():
    pinned = Scenario(channel=Steady()).pinned()
    assert pickle.loads(pickle.dumps(pinned)).channel_model.pin == pinned.channel_model.pin


def test_a_built_in_model_in_an_old_pickle_is_ignored(monkeypatch):
    cell = Scenario(correlation=0.5)
    old_state = cell.__getstate__() | {"channel_model": Scenario().channel_model}
    with monkeypatch.context() as patch:
        patch.setattr(Scenario, "__getstate__", lambda _: old_state)
        stored = pickle.dumps(cell)
    drawn, expected = (
        scenario.channel_model.draw(np.random.default_rng(0), cell.mean_snr, 5, 1, None)[0]
        for scenario in (pickle.loads(stored), cell)
    )
    assert np.array_equal(drawn, expected)
