"""`marc trace` asks where a log is silent, and reads the logs that are not one plain table."""

import collections
import gzip
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from marc_env import InputError, InputWarning, LimitError, import_trace, load_trace

RSSI = np.random.default_rng(0).integers(-85, -59, (40, 3))
SNR = 10 ** ((RSSI + 90) / 10)
DBM = {"unit": "dbm", "noise_dbm": -90}
FLAGS = ["--unit", "dbm", "--noise-dbm", "-90"]
LINKS = "U1R (dB),U1B (dB),RB (dB)"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(header, rows, name="log.csv"):
    """Write rows as CSV below a header, which may be empty, and return the file's name."""
    lines = [",".join(map(str, row)) for row in rows]
    Path(name).write_text("\n".join([header, *lines]).lstrip("\n") + "\n")
    return name


def asked(marc, *arguments):
    """The output of a survey, which must offer no command."""
    status, out, error = marc("trace", *arguments)
    assert status == 0, error
    assert "marc trace" not in out
    return out


def followed(marc, *arguments):
    """The trace that a survey's command writes."""
    _, out, _ = marc("trace", *arguments)
    assert marc(*shlex.split(out.splitlines()[-1])[1:])[0] == 0, out
    return load_trace("clean.csv")


def test_a_command_is_offered_where_the_names_say_everything(marc):
    log = table("RB (dB),t,U1R (dB),U1B (dB)", np.c_[RSSI[:, 2] + 90, :40, RSSI[:, :2] + 90])
    np.testing.assert_allclose(followed(marc, log), SNR)


def test_a_command_is_offered_where_the_flags_say_everything(marc):
    log = table('"a,1",b,c', -RSSI)
    np.testing.assert_allclose(
        followed(marc, log, "--columns", '"a,1",b,c', "--negate", *FLAGS), SNR
    )


@pytest.mark.parametrize(
    ("header", "rows", "question"),
    [
        ("a (dB),b (dB),c (dB)", RSSI + 90, "Which columns are the links"),
        ("", RSSI + 90, "Which columns are the links"),
        ("U1R,U1B,RB", RSSI + 90, "What is the unit"),
        (LINKS.replace("dB", "dBm"), RSSI, "noise floor"),
        (LINKS.replace(" (", " RSSI ("), RSSI + 70, "What is the unit"),
        (LINKS.replace(" (", " loss ("), -RSSI, "Which columns are the links"),
        (LINKS, np.where(RSSI == -70, 127, RSSI + 90), "127 is an outlier"),
        (LINKS, np.where(RSSI == -70, np.nan, RSSI + 90), "--fill"),
        (f"Zeit,{LINKS}", np.c_[np.r_[:20, 29:49], RSSI + 90], "Is the time in 'Zeit'"),
        (f"time,{LINKS}", np.c_[np.arange(40) // 4, RSSI + 90], "Is the time in 'time'"),
        ("RSSI A,RSSI B,RSSI C", -RSSI, "sign is probably left off"),
        ("1,2,3", RSSI, "may be the header"),
    ],
)
def test_what_the_file_does_not_state_is_asked(marc, header, rows, question):
    assert question in asked(marc, table(header, rows))


def test_only_a_column_that_is_named_so_is_a_level(marc):
    rows = [(t // 2, 70 + t % 2, 100 + 7 * t % 31, t % 9, RSSI[t, 0] + 90) for t in range(40)]
    log = table("time,rnti,tbSize,mcs,SINR(dB)", rows)
    assert "Only 'SINR(dB)' is named as a level: too few links" in asked(marc, log)
    assert "too few links, '70', '71'" in asked(marc, log, "--long", "time,rnti,SINR")


def test_levels_without_their_sign_are_refused():
    with pytest.raises(InputError, match="sign is probably left off"):
        import_trace(table("a,b,c", -RSSI), columns="a,b,c", **DBM)


def test_negate_restores_the_sign_of_the_levels():
    imported = import_trace(table("a,b,c", -RSSI), columns="a,b,c", negate=True, **DBM)
    np.testing.assert_allclose(imported.snr, SNR)


def test_an_address_in_the_first_row_is_no_label(marc):
    nodes = ["a1b2c3", "000101", "000102"]
    log = table("", [(100.113 + t, nodes[n], RSSI[t, n], 1.8, 2.7) for t, n in np.ndindex(40, 3)])
    out = asked(marc, log)
    assert "120 rows" in out
    assert out.count("Which columns are the links") == 1
    np.testing.assert_allclose(import_trace(log, long="1,2,3", columns=nodes, **DBM).snr, SNR)


def test_the_time_is_the_column_that_is_named_so(marc):
    log = table(f",ts,{LINKS}", np.c_[:40, np.r_[:20, 29:49], RSSI + 90])
    out = asked(marc, log)
    assert "--time ts" in out
    assert "span 48 s in uneven steps" in out


def test_a_usual_marker_among_its_neighbours_is_a_reading(marc):
    weak = RSSI % 6 - 130
    log = table("a,b,c", weak)
    flags = ["--columns", "a,b,c", "--unit", "dbm", "--noise-dbm", "-140"]
    np.testing.assert_allclose(followed(marc, log, *flags), 10 ** ((weak + 140) / 10))


@pytest.mark.parametrize("marker", [-200, 0, -100])
@pytest.mark.parametrize("lost", [16, 20, 32])
class TestARepeatedValueIsNamed:
    @pytest.fixture
    def levels(self, marker, lost):
        """Levels whose last `lost` rows hold the marker."""
        levels = RSSI.copy()
        levels[-lost:] = marker
        return levels

    def test_in_the_description_of_its_column(self, marc, levels, marker, lost):
        assert f"{lost / 40:.0%} are {marker}" in asked(marc, table("a,b,c", levels))

    def test_among_the_open_questions(self, marc, levels, marker):
        out = asked(marc, table("a,b,c", levels), "--columns", "a,b,c", *FLAGS)
        assert f": {marker} is an outlier" in out

    def test_by_import_trace(self, levels, marker, lost):
        with pytest.warns(InputWarning, match=rf": {marker} is an outlier.*\({lost} of"):
            import_trace(table("a,b,c", levels), columns="a,b,c", **DBM)

    def test_by_load_trace(self, levels, marker, lost):
        with pytest.warns(InputWarning, match=f"{marker + 90} in slot {41 - lost} probably marks"):
            load_trace(table(LINKS, levels + 90))


def test_a_link_that_holds_nothing_but_a_marker_is_named():
    with pytest.warns(InputWarning, match="c: 0 is an outlier"):
        import_trace(table("a,b,c", RSSI * [1, 1, 0]), columns="a,b,c", **DBM)


def test_the_columns_of_three_axes_show_matlabs_indices(marc):
    cube = np.stack([RSSI, RSSI + 1], axis=2)
    scipy.io.savemat("log.mat", {"H": cube})
    assert "H(:,3,2) of 40×3×2" in asked(marc, "log.mat")
    imported = import_trace("log.mat", columns="1,2,3", **DBM)
    assert [link.source[:8] for link in imported.links] == ["H(:,1,1)", "H(:,1,2)", "H(:,2,1)"]
    np.testing.assert_allclose(imported.to_frame() - 90, cube[:, [0, 0, 1], [0, 1, 0]])


def test_the_columns_of_three_axes_show_numpys_indices():
    np.save("log.npy", np.stack([RSSI, RSSI + 1], axis=2))
    assert import_trace("log.npy", columns="1,2,3", **DBM).links[1].source.startswith("[:,0,1]")


TIMED_FLAGS = ["--time", "t", "--slot", "1", "--fill", "drop", *FLAGS]


@pytest.fixture
def timed_files():
    """A log with times for each link. Each begins one slot later than the one before."""
    return [
        table("t,rssi", [(100 + t + n / 4, RSSI[t, n]) for t in range(n, 40)], f"{name}.csv")
        for n, name in enumerate("abc")
    ]


def test_files_that_name_no_link_are_asked_about(marc, timed_files):
    assert "Which file is which link" in asked(marc, *timed_files, *TIMED_FLAGS)


def test_a_file_for_each_link_is_joined_by_time(marc, timed_files):
    assert marc("trace", *timed_files, *TIMED_FLAGS, "--out", "out.csv")[0] == 0
    np.testing.assert_allclose(load_trace("out.csv"), SNR[2:])


def test_files_of_different_lengths_are_not_joined_by_row(timed_files):
    with pytest.raises(InputError, match=r"b\.csv has 39 rows and a\.csv has 40"):
        import_trace(timed_files, columns="rssi", **DBM)


@pytest.mark.parametrize("bad_row", [(1, "x"), ("x", -70)])
def test_a_bad_cell_is_named_by_its_own_file_and_line(timed_files, bad_row):
    table("t,rssi", [(0, -70), (0.5, -71), (0.7, -71), bad_row], "c.csv")
    with pytest.raises(InputError, match=r"c\.csv, line 5, .*'x' is not a number"):
        import_trace(timed_files, time="t", slot=1, **DBM)


@pytest.fixture
def named_files():
    """A log without times for each link, in a file that is named for the link."""
    for name, levels in zip(["U1R", "U1B", "RB"], RSSI.T, strict=True):
        table("rssi (dBm)", levels[:, None], f"{name}.csv")


def test_files_are_joined_by_row_in_the_order_that_their_names_state(marc, named_files):
    trace = followed(marc, "RB.csv", "U1B.csv", "U1R.csv", "--noise-dbm", "-90")
    np.testing.assert_allclose(trace, SNR)


def test_a_file_that_is_given_twice_is_refused(named_files):
    with pytest.raises(InputError, match="twice"):
        import_trace(["RB.csv", "U1B.csv", "./RB.csv"], **DBM)


PACKET_LINES = [
    f"Node {'ABC'[n]}: {RSSI[t, n]}\n" for t, n in np.ndindex(40, 3) if (t, n) != (7, 1)
]


def test_packets_without_times_are_taken_in_rounds():
    Path("log.txt").write_text("".join(PACKET_LINES))
    imported = import_trace("log.txt", long="2,3", columns="A,B,C", fill="drop", **DBM)
    np.testing.assert_allclose(imported.snr, np.delete(SNR, 7, axis=0))


def test_a_blank_time_column_makes_each_packet_a_slot():
    Path("log.txt").write_text("".join(PACKET_LINES))
    with pytest.warns(InputWarning, match="over half"):
        by_row = import_trace("log.txt", long=",2,3", columns="A:,B:,C:", fill="hold", **DBM)
    assert len(by_row.snr) == len(PACKET_LINES) - 2


JSON_LINES = "".join(
    json.dumps({"t": t, "node": n + 1, "radio": {"rssi": int(RSSI[t, n])}}) + "\n"
    for t, n in np.ndindex(40, 3)
)
JSON_OPTIONS = {"long": "t,node,rssi", "columns": "1,2,3", **DBM}


def test_json_lines_are_read():
    Path("log.jsonl").write_text(JSON_LINES + '\n{"event": "end"}\n')
    np.testing.assert_allclose(import_trace("log.jsonl", **JSON_OPTIONS).snr, SNR)


def test_a_json_line_that_is_cut_short_is_named():
    Path("log.jsonl").write_text(JSON_LINES[:-5])
    with pytest.raises(InputError, match="line 120 is no JSON object"):
        import_trace("log.jsonl", **JSON_OPTIONS)


@pytest.mark.parametrize(
    "nested",
    [
        np.array([RSSI[:, 0], RSSI[:9, 1], RSSI[:, 2]], dtype=object),
        np.array([(1.0, -70.0), (2.0, -75.0)], dtype=[("t", object), ("rssi", object)]),
    ],
)
def test_cell_and_struct_arrays_are_named(nested):
    scipy.io.savemat("log.mat", {"runs": nested})
    with pytest.raises(InputError, match=r"runs \(1×.\) is a cell array or a struct array"):
        import_trace("log.mat", **DBM)


def test_one_slot_is_too_short(marc):
    log = table("a,b,c", [(-70, "", -71), (-72, -73, -74), ("", -70, -75)])
    arguments = [log, "--columns", "a,b,c", *FLAGS, "--fill", "drop"]
    assert "too short to train on: give --fill hold" in asked(marc, *arguments)
    status, out, error = marc("trace", *arguments, "--out", "out.csv")
    assert status == 2
    assert "--fill hold" in error
    assert not out
    assert not Path("out.csv").exists()


@pytest.mark.parametrize("slots", [9, 10])
def test_training_is_offered_only_where_it_would_start(marc, slots):
    _, out, _ = marc("trace", table(LINKS, RSSI[:slots] + 90), "--out", "out.csv")
    assert ("Train on it" in out) == (slots == 10)
    assert ("too short" in out) == (slots == 9)


def test_a_cell_array_of_matlab_73_is_named():
    h5py = pytest.importorskip("h5py")
    with h5py.File("log.mat", "w") as file:
        file["#refs#/a"] = RSSI
        file.create_dataset("runs", data=[[file["#refs#/a"].ref] * 2], dtype=h5py.ref_dtype)
    with pytest.raises(InputError, match=r"runs \(2×1\) is a cell array"):
        import_trace("log.mat", **DBM)


@pytest.mark.parametrize("sequence", [collections.deque, collections.UserList, np.array, pd.Series])
def test_any_sequence_is_a_list(sequence):
    log = table("a,b,c", [*RSSI, (127, -70, -70), (-70, 0, -70)])
    options = {"columns": sequence(["a", "b", "c"]), "missing": sequence([127, 0])}
    np.testing.assert_allclose(
        import_trace(sequence([log]), **options, fill="drop", **DBM).snr, SNR
    )


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("5,2,3\n" * 400, {}),
        ("5,2,3," * 400, {}),
        ("5,2,3," * 100 + "\n1,1" * 9, {"slot_axis": 2}),
        ('{"a": 5, "b": 2, "c": 3}\n' * 400, {}),
    ],
)
def test_too_many_values_are_refused_before_they_are_read(monkeypatch, text, options):
    monkeypatch.setattr("marc_env.traces.matrix.MAX_TRACE_VALUES", 1000)
    monkeypatch.delattr("marc_env.logs.body._regular")
    Path("log.gz").write_bytes(gzip.compress(text.encode()))
    with pytest.raises(LimitError, match="more than 1,000 values"):
        import_trace("log.gz", unit="db", **options)


def test_a_compressed_struct_is_measured_before_it_is_read(monkeypatch):
    scipy.io.savemat("log.mat", {"fs": 1, "s": {"h": np.ones((9000, 3))}}, do_compression=True)
    monkeypatch.setattr("marc_env.support.text.MAX_FILE_BYTES", 100_000)
    for read in (import_trace, load_trace):
        with pytest.raises(LimitError, match="unpacks to more"):
            read("log.mat", unit="db")
