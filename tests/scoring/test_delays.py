"""The mean delay and the relay delay, against a simulation that follows every bit."""

import collections
import json
import math
import shutil
from pathlib import Path

import network_reference as literal
import pandas as pd
import pytest
from fixtures import record

from agents import evaluate, score
from agents.analytic.catalogue import make_analytic
from agents.legacy import records
from agents.report.card import Scorecard
from agents.report.scores import CARD, score_tables
from agents.scoring.comparison.result import metrics_of
from agents.scoring.episodes.setting import evaluation_inputs
from agents.scoring.rollout.evaluation import Evaluation
from marc_env import make_scenario


class TimedCell(literal.Cell):
    """The literal simulator, which also adds up how long bits stay in a relay, by their fate."""

    def __init__(self, s):
        super().__init__(s)
        self.entered = []  # each parcel that a relay took, and the slot in which it did
        self.bits = collections.Counter()
        self.stay = collections.Counter()

    def step(self, snr, action):
        held = [(parcel, slot, parcel.bits) for parcel, slot in self.entered]
        super().step(snr, action)
        now = self.slot - 1
        queued = {id(parcel) for parcel in self.parcels}
        for parcel, slot, before in held:
            self._count("forwarded", before - parcel.bits, now - slot)
            if id(parcel) not in queued:
                self._count("expired", parcel.bits, now - slot)
        since = {id(parcel): slot for parcel, slot in self.entered}
        in_relays = [parcel for parcel in self.parcels if parcel.place[0] == "relay"]
        self.entered = [(parcel, since.get(id(parcel), now)) for parcel in in_relays]

    def _count(self, fate, bits, slots):
        self.bits[fate] += bits
        self.stay[fate] += bits * slots

    @property
    def wait_of_the_delivered(self):
        return sum(age * bits for age, bits in self.by_age.items())

    @property
    def stay_of_the_queued(self):
        return sum(parcel.bits * (self.slot - slot) for parcel, slot in self.entered)


def beside_every_bit(name, cell, slots):
    """Return a baseline's evaluation on one episode, and the `TimedCell` that replayed it."""
    agent, _ = make_analytic(name, cell, slots)
    played = []
    act = agent.act

    def watched(*arguments):
        played.append(act(*arguments))
        return played[-1]

    agent.act = watched
    evaluation = evaluate(agent, cell, 1, slots)
    twin = TimedCell(cell)
    actions = literal.actions(cell)
    snr, arrivals = (values[0] for values in evaluation_inputs(cell, 1, slots, seed=0))
    for row, bits, (action,) in zip(snr.astype(float), arrivals, played, strict=True):
        twin.arrive(bits)
        twin.step(row, actions[action])
    return evaluation, twin


@pytest.mark.parametrize("env_id", ["Deadline-v0", "Traffic-v0"])
def test_the_mean_delay_is_that_of_the_delivered_bits(env_id):
    evaluation, twin = beside_every_bit("random", make_scenario(env_id), 150)
    assert twin.dropped > 0
    assert evaluation.mean_delay == pytest.approx(twin.wait_of_the_delivered / twin.delivered)


def test_the_relay_delay_leaves_out_the_bits_that_expire():
    evaluation, twin = beside_every_bit("random", make_scenario("Deadline-v0"), 150)
    assert twin.bits["expired"] > 0
    assert evaluation.relay_delay == pytest.approx(twin.stay["forwarded"] / twin.bits["forwarded"])


def test_with_traffic_the_relay_delay_is_over_all_bits_that_leave_a_relay():
    evaluation, twin = beside_every_bit("random", make_scenario("Traffic-v0"), 150)
    stay = twin.stay.total() + twin.stay_of_the_queued
    assert twin.bits["expired"] > 0
    assert evaluation.relay_delay == pytest.approx(stay / twin.bits.total())


def test_without_a_deadline_the_delays_include_the_bits_that_are_still_queued():
    evaluation, twin = beside_every_bit("random", make_scenario("ThreeRelays-v0"), 60)
    wait = twin.wait_of_the_delivered + twin.stay_of_the_queued
    assert evaluation.mean_delay == pytest.approx(wait / twin.delivered)
    assert evaluation.relay_delay == pytest.approx(wait / twin.bits["forwarded"])


def test_a_deadline_that_drops_nothing_leaves_the_delays_alone():
    without = evaluate("max_link", make_scenario("SmallBuffer-v0"), 20, 200)
    within = evaluate("max_link", make_scenario("SmallBuffer-v0", deadline=200), 20, 200)
    assert without.mean_delay == pytest.approx(within.mean_delay, rel=0.01)
    assert without.relay_delay == pytest.approx(within.relay_delay, rel=0.01)


@pytest.mark.parametrize(("deadline", "meaning"), [(None, "relay_delay"), (50, "mean_delay")])
def test_the_key_delay_keeps_its_meaning(deadline, meaning):
    evaluation = evaluate("max_link", make_scenario("SmallBuffer-v0", deadline=deadline), 4, 50)
    assert evaluation.delay == pytest.approx(getattr(evaluation, meaning), rel=0.1)


@pytest.mark.parametrize("env_id", ["MaxLink-v0", "PacketDeadline-v0"])
def test_the_delays_are_equal_without_a_direct_link(env_id):
    evaluation = evaluate("max_link", env_id, 4, 100)
    assert evaluation.mean_delay == pytest.approx(evaluation.relay_delay)


def test_the_relay_delay_of_max_link_has_its_closed_form():
    """N relays of L packets hold N·L / 2 on average, and half the slots without outage forward."""
    evaluation = evaluate("max_link", "MaxLink-v0", 100, 5000)
    assert evaluation.margins["relay_delay"] < 0.07
    assert evaluation.relay_delay == pytest.approx(9 / (1 - evaluation.outage), abs=0.1)
    assert evaluation.relay_delay == pytest.approx(10.1548, abs=0.1)


def card_of(env_id, **keywords):
    return score("max_link", make_scenario(env_id, **keywords), episodes=4, slots=20)


@pytest.mark.usefixtures("rough")
@pytest.mark.parametrize("name", ["mean_delay", "relay_delay"])
def test_a_scorecard_has_each_delay_inside_its_interval(name):
    card = card_of("SmallBuffer-v0")
    low, high = card[f"{name}_interval"]["max_link"]
    assert low < card[name]["max_link"] < high
    assert f"{card[name]['max_link']:.2f} ±" in card.text(details=True)


@pytest.mark.usefixtures("rough")
@pytest.mark.parametrize(
    ("keywords", "grows"), [({}, True), ({"buffer_size": 3}, False), ({"deadline": 2}, False)]
)
def test_a_note_says_where_the_delay_grows_with_the_episode(keywords, grows):
    notes = card_of("StrongRelay-v0", **keywords)["notes"]
    assert any("grow with the length" in note for note in notes) == grows


@pytest.mark.usefixtures("rough")
def test_a_table_says_where_the_users_bits_are_sent_and_where_delivered():
    rows = [card_of(env_id).rows[0] for env_id in ("SmallBuffer-v0", "Traffic-v0")]
    users = score_tables(rows, CARD)[-1]
    assert [row[1] for row in users.rows] == ["sent", "delivered"]


FIXTURES = Path(__file__).parents[1] / "fixtures"
OLD_CARDS = sorted(FIXTURES.glob("v*/**/result.json"))


def test_a_stored_scorecard_shows_the_delays_that_it_determines():
    stored = [json.loads(path.read_text()) for path in OLD_CARDS]
    stored = [card for card in stored if "mean_delay" not in card]
    assert {"deadline" in card["scenario"] for card in stored} == {True, False}
    for old in stored:
        card = Scorecard.read(old)
        assert card["delay"] == old["delay"]
        if "deadline" in old["scenario"]:
            assert card["mean_delay"] == old["delay"]
            assert "relay_delay" not in card
        else:
            assert card["relay_delay"] == old["delay"]


def stored_without_the_delays(evaluation, cell):
    """Return an evaluation as it is read from a record that has only "delay"."""
    margins = {"delay": evaluation.margins["delay"]}
    stored = vars(evaluation) | {"others": {}, "margins": margins}
    return Evaluation(**records.evaluation(stored, {"versions": {}}, cell))


def test_a_stored_evaluation_gets_its_delays_by_littles_law():
    cell = make_scenario("SmallBuffer-v0")
    new = evaluate("max_link", cell, 4, 50)
    old = stored_without_the_delays(new, cell)
    assert (old.mean_delay, old.relay_delay) == pytest.approx((new.mean_delay, new.relay_delay))


def test_a_delay_that_some_seeds_were_stored_without_is_not_given():
    cell = make_scenario("Deadline-v0")
    new = evaluate("max_link", cell, 4, 50)
    row = metrics_of([new, stored_without_the_delays(new, cell)])
    assert row["mean_delay"] == pytest.approx(new.mean_delay)
    assert row["relay_delay"] is None


@pytest.mark.usefixtures("rough", "no_figure_files")
def test_a_stored_sweep_shows_each_delay_under_its_own_name(marc, tmp_path):
    """The stored values have a deadline, so their "delay" is the mean delay."""
    folder = shutil.copytree(FIXTURES / "v1-0.4/sweep", tmp_path / "sweep")

    def column(metric):
        table = pd.read_csv(folder / f"{metric}-vs-deadline.csv", index_col=["deadline", "agent"])
        return table[metric].dropna()

    stored = column("delay")
    command = f"{record.DELAY_SWEEP} --vary deadline=3,4,inf --out sweep"
    assert marc(*command.split())[0] == 0

    assert column("delay").to_dict() == pytest.approx(stored.to_dict())
    assert column("mean_delay")[stored.index].to_dict() == pytest.approx(stored.to_dict())
    assert set(column("relay_delay").index.get_level_values("deadline")) == {math.inf}
    endless = evaluate("max_link", "SmallBuffer-v0", 6, 20)
    assert column("mean_delay")[math.inf, "max_link"] == pytest.approx(endless.mean_delay)
    assert column("relay_delay")[math.inf, "max_link"] == pytest.approx(endless.relay_delay)
    assert "| Delay (slots)" not in (folder / "results.md").read_text()
