"""The table and the figures that a benchmark writes for a paper."""

import copy
import io
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import stats

import agents
from agents.report import plotting
from agents.report.curves import curves_csv, curves_of, mean_curve
from agents.report.curves_figure import draw_curves
from agents.report.files import markdown, write_report
from agents.report.losses import costliest_mistake
from agents.report.overview import overview, summary_latex
from agents.report.regret_figure import draw_regrets, regrets_of
from agents.report.styles import looks_of
from marc_env import make_scenario

QUICK = agents.Protocol(episodes=4, slots=20)
CELL = make_scenario("MaxLink-v0")
SCENARIOS = {
    "plain": CELL,
    "priced": CELL.replace(delay_price=0.1),
    "below 0": CELL.replace(energy_price=1.5),
}


def improving(scenario, seed, steps, report):
    """A learner that starts at random, and ends with the optimal policy."""
    optimal = agents.OptimalPolicy(scenario, horizon=QUICK.slots)
    report(agents.RandomPolicy(scenario, seed=seed), 0)
    report(agents.MyopicPolicy(scenario), 10)
    report(optimal, steps)
    return optimal


def stuck(scenario, seed, steps, report):
    return agents.DirectPolicy(scenario)


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    entrants = [agents.OwnLearner("poor", stuck, 500), agents.OwnLearner("good", improving, 1000)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("agents.report.files.write_report", lambda *_: None)
        out = tmp_path_factory.mktemp("paper")
        summary = agents.run_benchmark(
            SCENARIOS, entrants, out, seeds=range(3), protocol=QUICK, jobs=1
        )
        with_shares = {name: SCENARIOS[name] for name in ("plain", "priced")}
        shares = agents.run_benchmark(
            with_shares, entrants, out, seeds=range(3), protocol=QUICK, jobs=1
        )
    assert not summary["failures"]
    return summary, shares


@pytest.fixture
def mixed(everything):
    return copy.deepcopy(everything[0])


@pytest.fixture
def summary(everything):
    return copy.deepcopy(everything[1])


def row_of(summary, scenario, agent):
    return next(r for r in summary["rows"] if (r["scenario"], r["agent"]) == (scenario, agent))


def cells(summary):
    table = overview(summary)
    return {row[0].split("\n")[0]: dict(zip(table.header, row, strict=True)) for row in table.rows}


def texts(draw, parts, summary):
    with plotting.style(small=True):
        figure = draw(parts, looks_of(row["agent"] for row in summary["rows"]))
    return " ".join(text.get_text() for text in figure.findobj(lambda x: hasattr(x, "get_text")))


def test_a_cell_has_the_share_and_half_its_interval(summary):
    row = row_of(summary, "plain", "random")
    share, margin = map(float, cells(summary)["plain"]["random"].split(" ±"))
    assert share == pytest.approx(100 * row["throughput"] / row["bound_value"], abs=0.005)
    assert share + margin == pytest.approx(100 * row["share_of_bound_interval"][1], abs=0.01)


def test_only_the_best_learner_is_bold_even_below_a_baseline(summary):
    row_of(summary, "plain", "good")["share_of_bound"] = 0.01
    table = overview(summary)
    assert sorted(table.strong_cells) == [(row, table.header.index("good")) for row in range(3)]
    assert summary_latex(summary).count(r"\textbf") == 3


def test_the_last_row_is_the_interquartile_mean(summary):
    shares = [row_of(summary, name, "myopic")["share_of_bound"] for name in ("plain", "priced")]
    mean = float(cells(summary)["Interquartile mean"]["myopic"].split()[0])
    assert mean == pytest.approx(100 * np.mean(shares), abs=0.005)


def test_an_agent_without_an_interquartile_mean_is_named(summary):
    for text in (summary_latex(summary), markdown(summary)):
        assert "so there is none for drift, capped." in text


def test_below_zero_the_table_has_rewards_with_real_minus_signs(mixed):
    latex = summary_latex(mixed)
    assert f"$-${-row_of(mixed, 'below 0', 'good')['reward']:.4f}" in latex
    assert not re.search(r"-\d", latex[latex.index(r"\toprule") :])
    assert "On below 0, reward per slot" in latex
    assert "Interquartile mean" not in cells(mixed)
    assert r"100\% is the episode optimum" in latex


def test_a_name_stays_text_in_the_table_and_its_comments(summary):
    name = "\n\\input{/etc/passwd} & 50%"
    summary["named"].append(name)
    summary["rows"].append(row_of(summary, "plain", "good") | {"agent": name})
    summary["notes"].append(name)
    assert r"\input{/" not in summary_latex(summary)


def test_the_band_is_students_interval_over_the_seeds(summary):
    table = pd.read_csv(io.StringIO(curves_csv(curves_of(summary))))
    first = table.query("scenario == 'priced' and agent == 'good'").iloc[0]
    bound = summary["scenarios"]["priced"]["validation_bound"]
    curves = row_of(summary, "priced", "good")["curves"]
    percents = [100 * curve[0]["priced_reward"] / bound for curve in curves]
    expected = stats.t.interval(0.95, 2, np.mean(percents), stats.sem(percents))
    assert (first.steps, first.seeds, first.bound) == (0, 3, 100)
    assert [first["mean"], first.low, first.high] == pytest.approx([np.mean(percents), *expected])


def test_seeds_with_other_steps_are_interpolated_and_keep_their_last_value():
    def seed(points):
        return pd.DataFrame({"value": points, "seconds": 0.0})

    mean = mean_curve([seed({0: 0.0, 10: 10.0}), seed({0: 2.0, 5: 3.0, 20: 6.0})])
    assert dict(zip(mean.steps, mean["mean"], strict=True)) == {0: 1, 5: 4, 10: 7, 20: 8}


def test_both_panels_start_at_step_0_and_one_is_a_close_up(summary):
    with plotting.style(small=True):
        figure = draw_curves(curves_of(summary)[:1], looks_of(["good", "poor", "lambda"]))
    whole, close_up = figure.axes
    assert whole.get_xlim()[0] == close_up.get_xlim()[0] == 0
    assert np.ptp(close_up.get_ylim()) < np.ptp(whole.get_ylim()) / 5
    assert close_up.get_ylim()[0] < 100 < close_up.get_ylim()[1]


def test_below_zero_the_figures_have_no_percent(mixed):
    assert curves_of(mixed)[-1].unit == "Reward per slot"
    assert "Regret (per slot)" in texts(draw_regrets, regrets_of(mixed)[-1:], mixed)


@pytest.mark.parametrize("keyword", ["trace", "placements"])
def test_curves_on_training_rows_have_no_line_from_the_held_out_rows(summary, keyword):
    assert "lambda" in curves_of(summary)[0].baselines
    summary["scenarios"]["plain"]["keywords"][keyword] = "a digest"
    curves = curves_of(summary)[0]
    assert (curves.bound, curves.baselines) == (100, {})


def test_an_estimated_bound_and_an_approximate_regret_are_called_so(summary):
    for scenario in summary["scenarios"].values():
        scenario["bound"]["kind"] = "estimated"
    for row in summary["rows"]:
        row |= {"bound_is_estimate": True, "regret_is_approximate": True, "yardstick": "tuned"}
    assert r"100\% is the estimated bound" in summary_latex(summary)
    assert "| % of estimated bound |" in markdown(summary)
    assert "| Approximate regret (% of estimated bound) |" in markdown(summary)
    assert "approximate regret" in costliest_mistake(row_of(summary, "plain", "poor"))
    assert "% of estimated bound" in texts(draw_curves, curves_of(summary)[:1], summary)
    assert "Approximate regret" in texts(draw_regrets, regrets_of(summary)[:1], summary)


def test_the_figures_are_a_column_wide_and_none_of_an_earlier_report_stays(summary, tmp_path):
    del summary["scenarios"]["priced"]
    summary["rows"] = [row for row in summary["rows"] if row["scenario"] == "plain"]
    (tmp_path / "regret-2.pdf").touch()
    write_report(tmp_path, summary)
    for stem in ("curves", "regret"):
        with Image.open(tmp_path / f"{stem}.png") as picture:
            assert picture.width == 700
        assert b"/MediaBox [ 0 0 252 " in (tmp_path / f"{stem}.pdf").read_bytes()
    assert (tmp_path / "report.html").read_text().count("<img") == 2
    assert not (tmp_path / "regret-2.pdf").exists()


@pytest.mark.usefixtures("no_figure_files")
def test_scenarios_that_do_not_fit_a_page_go_on_in_another_figure(summary, tmp_path, monkeypatch):
    monkeypatch.setattr("agents.report.figures._PAGE_INCHES", 2)
    write_report(tmp_path, summary)
    assert "<code>curves, curves-2</code>" in (tmp_path / "report.html").read_text()


def test_an_agent_has_one_look_in_any_company():
    names = ["ppo", "lambda", "mine", "theirs", "tuned"]
    together = looks_of(names)
    assert all(looks_of([name])[name] == together[name] for name in names)
    assert looks_of(reversed(names)) == together


def test_no_two_agents_look_alike():
    names = [*agents.analytic.catalogue.ANALYTIC, *agents.learned.recipes.RECIPES]
    looks = looks_of([*names, *(f"agent {number}" for number in range(30))])
    assert len({(look.colour, look.line) for look in looks.values()}) == len(looks)
