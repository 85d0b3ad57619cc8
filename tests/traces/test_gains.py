"""Tables of placements get the checks, the warnings and the account that traces get."""

import logging
import pickle

import numpy as np
import pytest
from scipy.io import savemat

from agents.cli.flags import scenario_from
from agents.learned.run_folder import RunFolder
from agents.scoring.protocol import split_trace
from agents.support.records import describe
from marc_env import (
    InputError,
    InputWarning,
    Scenario,
    import_trace,
    load_scenario,
    load_trace,
    make_scenario,
    place_users,
)

NAMES = ["U1R", "U1B", "RB"]
GAINS = np.random.default_rng(0).normal(-12, 4, (30, 3)).round(2)
LINEAR = 10 ** (GAINS / 10)
MARKED = np.where(GAINS[3, 1] == GAINS, 99, GAINS)
BOTH = pytest.mark.parametrize("keyword", ["trace", "placements"])


def header(form="{}"):
    return ",".join(map(form.format, NAMES))


@pytest.fixture
def saved(tmp_path):
    """Writes values as CSV below some lines, and gives the path."""

    def save(values, *lines):
        path = tmp_path / "table.csv"
        np.savetxt(path, values, delimiter=",", header="\n".join(lines), comments="")
        return path

    return save


@pytest.mark.parametrize("lines", [[], [header()], ["U1R,U1B,RB (dB)"], [header("pathloss_{}")]])
def test_negative_gains_need_no_unit(saved, lines):
    assert np.array_equal(Scenario(placements=saved(GAINS, *lines)).placements, GAINS)


@pytest.mark.parametrize("lines", [[], [header("path_gain_{}")]])
def test_tiny_gains_without_a_unit_are_asked_about(saved, lines):
    with pytest.raises(InputError, match=r"does not state its unit.*--trace-unit"):
        Scenario(placements=saved(LINEAR * 1e-7, *lines))


def test_larger_positive_gains_stay_in_db_with_a_warning():
    with pytest.warns(InputWarning, match="may be linear"):
        cell = Scenario(placements=GAINS + 30)
    assert cell == Scenario(placements=GAINS + 30, trace_unit="db")


def test_a_file_without_a_header_is_declared_linear_in_python(saved):
    path = saved(LINEAR)
    made = Scenario(placements=path, trace_unit="linear")
    assert made.placements == pytest.approx(GAINS)
    assert Scenario().replace(placements=path, trace_unit="linear") == made


def test_a_declared_unit_is_applied_once_and_is_not_recorded(saved):
    cell = Scenario(placements=saved(LINEAR), trace_unit="linear")
    assert describe(cell.replace(k_base=1)) == describe(
        Scenario(placements=cell.placements, k_base=1)
    )


def test_a_scenario_files_unit_speaks_only_of_its_own_placements(saved, tmp_path):
    saved(LINEAR)
    file = tmp_path / "cell.toml"
    file.write_text('placements = "table.csv"\ntrace_unit = "linear"')
    assert load_scenario(file).placements == pytest.approx(GAINS)
    assert np.array_equal(load_scenario(file, placements=GAINS).placements, GAINS)


def test_the_flag_does_not_convert_a_runs_own_table_again():
    stored = Scenario(placements=GAINS)
    assert scenario_from(None, None, {"trace_unit": "linear"}, lambda: stored) == stored


def test_random_placements_take_no_unit():
    with pytest.raises(InputError, match="needs a trace or a table of placements"):
        Scenario(placements="random", trace_unit="linear")


def test_the_command_takes_the_unit_and_says_what_it_read(marc, saved):
    path = saved(LINEAR, header())
    _, _, error = marc("evaluate", "--placements", path, "--trace-unit", "linear", "--episodes", 0)
    assert "table.csv: took U1R, U1B, RB (linear); left out nothing" in error


@BOTH
def test_one_linear_column_does_not_settle_the_others(saved, keyword):
    with pytest.raises(InputError, match="does not state the unit of U1R"):
        Scenario(**{keyword: saved(LINEAR, "U1R,U1B,RB (linear)")})


@pytest.mark.parametrize("below", [[], [header()]])
@pytest.mark.parametrize("line", ["# unit: linear", "Units = Linear (ratio)", "unit,linear,"])
def test_a_line_above_the_numbers_gives_the_unit(saved, line, below):
    path = saved(LINEAR, line, *below)
    assert Scenario(placements=path).placements == pytest.approx(GAINS)
    assert np.array_equal(load_trace(path), LINEAR)


@BOTH
@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["# unit: linear", header()], "is in linear, but trace_unit='db'"),
        (["# unit: dB", "# unit: linear"], "line 2: the unit was db"),
        (["# unit: dBm", header()], "line 1: .* received power"),
        ([header("pathloss_{}_dB")], "'pathloss_U1R_dB' is a loss"),
        ([header("PL {} (dB)")], "is a loss"),
        ([header("dist_{}_m")], "'dist_U1R_m' is a distance"),
        ([header("d_{}")], "is a distance"),
    ],
)
def test_other_units_and_quantities_are_refused(saved, keyword, lines, message):
    with pytest.raises(InputError, match=message):
        Scenario(**{keyword: saved(60 - GAINS, *lines)}, trace_unit="db")


def test_a_matrix_of_losses_is_refused_by_its_name(tmp_path):
    savemat(tmp_path / "cell.mat", {"path_loss": 60 - GAINS})
    with pytest.raises(InputError, match="is a loss"):
        Scenario(placements=tmp_path / "cell.mat")


def test_a_log_of_losses_does_not_become_a_trace(saved):
    with pytest.raises(InputError, match="is a loss"):
        import_trace(saved(60 - GAINS, header("pathloss_{}_dB")), unit="db")


@pytest.mark.parametrize(
    ("values", "form", "message"),
    [
        (GAINS - 70, "{}", "path gains.*--snr-db"),
        (MARKED, "{}", "99 in row 4 probably marks"),
        (60 - GAINS, "{} (dB)", "look like path losses"),
        (GAINS, "SNR_{}", "snr_db=10 is added"),
    ],
)
def test_doubtful_gains_warn_when_given_and_not_when_reused(saved, values, form, message):
    with pytest.warns(InputWarning, match=message):
        cell = Scenario(placements=saved(values, header(form)))
    again = pickle.loads(pickle.dumps(Scenario(**cell.keywords()))).replace(k_base=1)
    assert np.array_equal(np.vstack([part.placements for part in split_trace(again)]), values)


def test_path_gains_with_a_fitting_snr_db_do_not_warn():
    assert np.array_equal(Scenario(placements=GAINS - 70, snr_db=80).placements, GAINS - 70)


def test_a_new_table_that_begins_with_the_ids_gains_is_checked():
    cell = make_scenario("SmallBuffer-v0")
    table = np.tile(cell.gains_db, (5, 1))
    table[3, 0] = 99
    with pytest.warns(InputWarning, match="99 in row 4"):
        make_scenario("SmallBuffer-v0", placements=table)
    with pytest.warns(InputWarning, match="99 in row 4"):
        cell.replace(placements=table)


@pytest.mark.parametrize("values", [GAINS, GAINS - 70, MARKED, LINEAR * 1e-7])
def test_a_runs_own_table_opens_without_a_question(tmp_path, monkeypatch, recwarn, values):
    cell = Scenario(placements=values, trace_unit="db")
    run = RunFolder(tmp_path)
    run.create(cell, {})
    monkeypatch.setattr(run, "config", lambda: {"scenario": describe(cell)})
    recwarn.clear()
    assert run.scenario() == cell
    assert not recwarn.list


@BOTH
def test_a_width_that_fits_other_cells_warns_until_relays_is_given(tmp_path, keyword):
    np.save(tmp_path / "table.npy", place_users(50, users=4, relays=3))
    keywords = {keyword: tmp_path / "table.npy", "trace_unit": "db"}
    with pytest.warns(InputWarning, match="9 users and 1 relay, but also fit 4 users and 3 relays"):
        Scenario(**keywords)
    assert Scenario(**keywords, relays=1).users == 9
    assert Scenario(**keywords, relays=3).users == 4


def test_a_single_user_with_more_relays_is_only_mentioned(saved, caplog):
    with caplog.at_level(logging.INFO, "marc_env"):
        Scenario(placements=saved(place_users(30)))
    assert "3 users and 1 relay, but also fit 1 user and 3 relays" in caplog.text
