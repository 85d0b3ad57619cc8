"""`marc trace` and `import_trace`, against readings in plain Python."""

import collections
import csv
import gzip
import json
import math
import statistics
import subprocess
import sys
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from marc_env import InputError, InputWarning, LimitError, import_trace, load_trace

LEVELS = np.random.default_rng(0).normal(3, 5, (40, 3)).round(2)
SNR = 10 ** (LEVELS / 10)
H = np.sqrt(SNR) * np.exp(1j * np.random.default_rng(1).uniform(0, 6, SNR.shape))
WIDE = "a,b,c\n" + "".join(f"{a},{b},{c}\n" for a, b, c in LEVELS)
ABC = {"columns": "a,b,c", "unit": "db"}
LONG = {"long": "time,node,rssi", "columns": "a,b,c", "unit": "dbm", "noise_dbm": -90}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="log.csv"):
    """Write text or bytes to a file in the working folder, and return its name."""
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


def by_hand(packets, links, slot, noise, fill):
    """The SNRs of (time, link, dBm) packets, with the times as exact fractions."""
    start = min(Fraction(time) for time, _, _ in packets)
    received = collections.defaultdict(list)
    for time, link, level in packets:
        number = (Fraction(time) - start) // Fraction(slot)
        received[number, link].append(10 ** ((float(level) - noise) / 10))
    rows = []
    last = {}
    for number in range(max(number for number, _ in received) + 1):
        now = {
            link: statistics.fmean(received[number, link])
            for link in links
            if (number, link) in received
        }
        last = last | now if fill == "hold" else now
        if len(last) == len(links):
            rows.append([last[link] for link in links])
    return np.array(rows)


def test_the_measured_log_is_trained_on_in_two_commands(measured_trace, marc):
    log = measured_trace.with_name("ble_packets.csv")
    links = [f"rx0{n}" for n in range(1, 8)]
    flags = (
        "--long time,receiver,rssi --unit dbm --noise-dbm -80 --slot 0.5 --fill hold --out a.csv"
    )
    assert marc("trace", log, "--columns", ",".join(links), *flags.split())[0] == 0
    packets = list(csv.reader(log.read_text().splitlines()))[1:]
    np.testing.assert_allclose(load_trace("a.csv"), by_hand(packets, links, "0.5", -80, "hold"))
    status, _, error = marc("train", "--trace", "a.csv", "--steps", "2048", "--out", "run")
    assert status == 0, error
    shares = json.loads(Path("run/result.json").read_text())["share_of_bound"]
    assert shares
    assert all(0 < share <= 1 + 1e-6 for share in shares.values())


@pytest.mark.filterwarnings("ignore::marc_env.InputWarning")
@settings(max_examples=40)
@given(
    more=st.lists(st.tuples(st.integers(0, 60), st.sampled_from("abcd"), st.integers(-99, -50))),
    slot=st.sampled_from(["0.1", "0.3", "0.25", "2"]),
    start=st.sampled_from([0, 1_581_249_601]),
    fill=st.sampled_from(["hold", "drop"]),
    as_dates=st.booleans(),
)
def test_packets_in_any_order_are_averaged_by_power(more, slot, start, fill, as_dates):
    def spelt(time):
        return datetime(1970, 1, 1) + timedelta(seconds=float(time)) if as_dates else time

    tenths = [*more, *((30, link, -70) for link in "abc"), (0, "d", -70)]
    packets = [(f"{start + t // 10}.{t % 10}", link, level) for t, link, level in tenths]
    log = written("time,node,rssi\n" + "".join(f"{spelt(t)},{k},{v}\n" for t, k, v in packets))
    imported = import_trace(log, **LONG, slot=float(slot), fill=fill)
    np.testing.assert_allclose(imported.snr, by_hand(packets, "abc", slot, -90, fill))
    assert imported.other_rows == sum(link == "d" for _, link, _ in packets)


def save_book(name):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["A title"], [], ["a", "b", "c"], *LEVELS.tolist()]:
        book.active.append(row)
    book.create_sheet("empty")
    book.save(name)


def save_hdf5(name):
    with pytest.importorskip("h5py").File(name, "w") as file:
        file["walk/h"], file["other"] = H, np.ones((50, 3))


def save_matlab_73(name):
    """As MATLAB does: a header of 512 bytes, reversed axes, and complex values as pairs."""
    with pytest.importorskip("h5py").File(name, "w", userblock_size=512) as file:
        file["h"] = np.rec.fromarrays([H.real.T, H.imag.T], names="real,imag")
        file["h"].attrs["MATLAB_class"] = np.bytes_("double")
    with Path(name).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


FORMATS = {
    "plain.csv": (lambda n: written(WIDE, n), ABC),
    "packed.csv.gz": (lambda n: written(gzip.compress(WIDE.encode()), n), ABC),
    "german.csv": (lambda n: written(WIDE.replace(",", ";").replace(".", ","), n), ABC),
    "unicode.txt": (lambda n: written(WIDE.replace(",", "\t").encode("utf-16"), n), ABC),
    "titled.csv": (lambda n: written(f"Walk 1,,\nRows,40,\n\n{WIDE},,\n", n), ABC),
    "units.csv": (
        lambda n: written(WIDE.replace("\n", "\ndB,dB,dB\n", 1), n),
        {"columns": "a,b,c"},
    ),
    "trailing.csv": (lambda n: np.savetxt(n, LEVELS, delimiter=",", newline=",\n"), {"unit": "db"}),
    "comment.txt": (lambda n: np.savetxt(n, LEVELS, header="a b c"), ABC),
    "bare.txt": (lambda n: np.savetxt(n, SNR[:, ::-1]), {"columns": [3, 2, 1], "unit": "linear"}),
    "rows.txt": (lambda n: np.savetxt(n, LEVELS.T), {"slot_axis": 2, "unit": "db"}),
    "complex.csv": (lambda n: np.savetxt(n, H, delimiter=","), {}),
    "book.xlsx": (save_book, ABC),
    "matrix.npy": (lambda n: np.save(n, H), {}),
    "gains.npy": (lambda n: np.save(n, H.T / 100), {"slot_axis": 2, "gain_db": 40}),
    "arrays.npz": (
        lambda n: np.savez(n, x=LEVELS - 90, y=SNR, t=np.arange(40) / 10),
        {"variable": "x", "time": "t", "unit": "dbm", "noise_dbm": -90},
    ),
    "matrix.mat": (lambda n: scipy.io.savemat(n, {"h": H, "fc": 2.4e9}), {}),
    "struct.mat": (
        lambda n: scipy.io.savemat(n, {"s": {"RB": H[:, 2], "U1R": H[:, 0], "U1B": H[:, 1]}}),
        {},
    ),
    "new.mat": (save_matlab_73, {}),
    "groups.h5": (save_hdf5, {"variable": "walk/h"}),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_snrs(name):
    save, options = FORMATS[name]
    save(name)
    np.testing.assert_allclose(import_trace(name, **options).snr, SNR)


@pytest.mark.parametrize("name", [name for name in FORMATS if not name.endswith(("txt", "csv"))])
def test_a_damaged_file_ends_in_a_message(name, marc):
    FORMATS[name][0](name)
    content = Path(name).read_bytes()
    status, _, error = marc("trace", written(content[: len(content) // 2], name))
    assert status == 2
    assert name in error


@pytest.mark.parametrize(
    ("fill", "levels", "filled", "dropped"),
    [
        ("hold", [[4, 5, 6], [4, 8, 9], [1, 8, 2], [3, 1, 4], [2, 6, 5]], [1, 1, 0], [0, 0, 1]),
        ("drop", [[4, 5, 6], [3, 1, 4], [2, 6, 5]], [0, 0, 0], [1, 1, 1]),
    ],
)
def test_lost_packets_are_held_or_dropped_and_counted(fill, levels, filled, dropped):
    log = written("a,b,c\n1,2,\n4,5,6\n127,8,9\n1,lost,2\n3,1,4\n2,6,5\n")
    imported = import_trace(log, **ABC, missing=[127, "lost"], fill=fill)
    np.testing.assert_allclose(imported.to_frame(), levels)
    assert [link.filled for link in imported.links] == filled
    assert [link.dropped for link in imported.links] == dropped


def test_the_report_gives_each_links_source_mean_and_correlation(marc):
    flags = ["--columns", "c,1,b", "--unit", "db", "--out", "out.csv"]
    _, out, _ = marc("trace", written(WIDE), *flags)
    rows = [line.split()[:4] for line in out.splitlines()]
    for link, source, snr in zip(["U1R", "U1B", "RB"], "cab", SNR.T[[2, 0, 1]], strict=True):
        mean_db = 10 * math.log10(statistics.fmean(snr))
        correlation = statistics.correlation(snr[1:], snr[:-1])
        assert [link, source, f"{mean_db:.2f}", f"{correlation:.2f}"] in rows


def test_the_command_writes_a_labelled_trace_and_its_plot(marc):
    flags = ["--columns", "c,1,b", "--unit", "db", "--out", "out.csv", "--plot", "out.png"]
    status, _, _ = marc("trace", written(WIDE), *flags)
    assert status == 0
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out.csv").read_text().startswith("U1R (dB),U1B (dB),RB (dB)\n")


def test_an_outlier_is_flagged_and_kept():
    with pytest.warns(InputWarning, match="line 42, b: 70 is an outlier"):
        imported = import_trace(written(WIDE + "1,70,1\n"), **ABC)
    assert [link.outliers for link in imported.links] == [0, 1, 0]
    assert imported.snr[-1, 1] == pytest.approx(1e7)


def test_an_empty_row_of_a_sheet_is_no_slot():
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["a", "b", "c"], [4, 1, 3], [], [2, 6, 5]]:
        book.active.append(row)
    book.save("log.xlsx")
    with pytest.warns(InputWarning, match="such as row 3, are skipped"):
        imported = import_trace("log.xlsx", **ABC, fill="hold")
    np.testing.assert_allclose(imported.to_frame(), [[4, 1, 3], [2, 6, 5]])


def timed(*times):
    """Return a log with constant levels at these times."""
    return "t,a,b,c\n" + "".join(f"{time},5,2,3\n" for time in times)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE, {"columns": None}, "name the links with --columns"),
        (WIDE, {"unit": None}, "does not state the unit"),
        (WIDE, {"unit": "dbm"}, "give --noise-dbm"),
        (WIDE, {"unit": "linear"}, "negative"),
        (WIDE, {"columns": "a,b"}, "2 links do not fit"),
        (WIDE, {"columns": "a,b,a"}, "'a' twice"),
        (WIDE, {"columns": "a,b,x"}, "no column 'x'"),
        (WIDE, {"slot": 1}, "--slot needs times"),
        (WIDE.replace("a", "a (dBm)"), {}, "is in dbm, but --unit is db"),
        (WIDE + "1,,3\n", {}, "line 42: 'b' has no reading"),
        (WIDE + "1,lost,3\n", {}, "line 42, b: 'lost' is not a number"),
        (WIDE.replace("\n", "\n1-,2-,3-\n", 1), {"columns": "1,2,3"}, "'1-' is not a number"),
        (WIDE + "1,2,5,3\n", {}, "line 42: 4 cells, not 3"),
        ('a,b,c,note\n4,2,3,x\n1,5,2,"\n3,1,4,"\n', {}, "line 3: a quotation mark"),
        ("a,b,c\n" + "4,True,3\n" * 3, {"header": 1}, "'True' is not a number"),
        (timed(1, 2, 3, "Total"), {}, "ends in a 'Total' row"),
        (timed(0, 1, 3), {"time": "t"}, "uneven steps"),
        (timed(1.6e12, 1.7e12), {"time": "t", "slot": 1}, "give --time-unit"),
        (timed("01/02/2024 10:00", "01/03/2024 10:00"), {"time": "t"}, "the day or the month"),
        (timed("23:59:59", "00:00:01"), {"time": "t"}, "pass midnight"),
    ],
)
def test_nothing_is_guessed(text, options, message):
    with pytest.raises(InputError, match=message):
        import_trace(written(text), **ABC | options)


def test_two_columns_can_make_a_time_or_a_link():
    pairs = ["1,2", "1,3", "2,3"]
    rows = (f"2024-03-05,10:00:{t:02},{pairs[n]},{LEVELS[t, n]}\n" for t, n in np.ndindex(40, 3))
    log = written("day,clock,tx,rx,snr_db\n" + "".join(rows))
    imported = import_trace(log, long="day+clock,tx+rx,snr_db", columns="1+2,1+3,2+3")
    np.testing.assert_allclose(imported.snr, SNR)
    assert imported.slot == 1


def test_too_many_slots_are_refused():
    with pytest.raises(LimitError, match="100,000,000 values"):
        import_trace(written(timed(0, 1, 1000)), **ABC, time="t", slot=1e-6)


def test_a_file_that_unpacks_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("marc_env.support.text.MAX_FILE_BYTES", 100)
    with pytest.raises(LimitError, match="unpacks to more"):
        import_trace(written(gzip.compress(WIDE.encode())), **ABC)


@pytest.mark.parametrize("taken", ["out.csv", "out.png"])
def test_no_file_is_overwritten(taken, marc):
    flags = ["--columns", "a,b,c", "--unit", "db", "--out", "out.csv", "--plot", "out.png"]
    written("mine", taken)
    status, _, error = marc("trace", written(WIDE), *flags)
    assert status == 2
    assert "never overwritten" in error
    assert Path(taken).read_text() == "mine"
    assert {path.name for path in Path().iterdir()} == {"log.csv", taken}


def test_a_failed_write_leaves_no_file(marc, monkeypatch):
    def full_disk(self):
        yield "U1R (dB)"
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("marc_env.logs.importing.ImportedTrace.csv_pieces", full_disk)
    flags = ["--columns", "a,b,c", "--unit", "db", "--out", "out.csv"]
    assert marc("trace", written(WIDE), *flags)[0] == 2
    assert [path.name for path in Path().iterdir()] == ["log.csv"]


def test_only_the_command_loads_pandas_and_it_loads_no_torch():
    code = f"""
import atexit, sys, marc_env
marc_env.MarcEnv(trace=[[1, 2, 3]], k_relay=1).reset()
assert not {{"pandas", "marc_env.logs"}} & set(sys.modules)
atexit.register(lambda: print("pandas" in sys.modules, "torch" in sys.modules))
from agents.cli import main
main("trace {written(WIDE)} --columns a,b,c --unit db --out out.csv --plot out.svg".split())
"""
    assert subprocess.check_output([sys.executable, "-c", code]).endswith(b"True False\n")


@pytest.mark.parametrize("oddity", ['"1",2,3', "# a note\n1,2,3", "\n1,2,3", "1,2,3,"])
def test_an_odd_line_deep_in_a_log_keeps_the_values_and_the_line_numbers(oddity):
    body = WIDE.partition("\n")[2] * 8
    text = f"a,b,c\n{body}{oddity}\n{body}"
    expected = [*np.tile(LEVELS, (8, 1)), [1, 2, 3], *np.tile(LEVELS, (8, 1))]
    np.testing.assert_allclose(import_trace(written(text), **ABC).to_frame(), expected)
    with pytest.raises(InputError, match=f"line {len(text.splitlines()) + 1}, b: 'x'"):
        import_trace(written(text + "1,x,3\n"), **ABC)


def test_nanoseconds_since_1970_keep_their_last_digits():
    log = written(timed(*(1_700_000_000_000_000_001 + 10 * n for n in range(5))))
    assert import_trace(log, **ABC, time="t", time_unit="ns").slot == pytest.approx(1e-8)


def test_a_terminals_colours_are_no_part_of_a_name():
    log = written("time,node,rssi\n0,\x1b[32ma\x1b[0m,-70\n0,b,-70\n0,c,-70\n1,a,-60\n")
    imported = import_trace(log, **LONG, fill="hold")
    np.testing.assert_allclose(imported.to_frame(), [[20, 20, 20], [30, 20, 20]])


PACKETS = [
    (second, link, -60 - second % 7 - n) for second in range(40) for n, link in enumerate("abc")
]


def packet_log(header, row):
    """Write PACKETS as a log, each by a format with the fields `second`, `link` and `level`."""
    rows = [row.format(second=second, link=link, level=level) for second, link, level in PACKETS]
    return written("\n".join([header, *rows]))


def assert_has_the_packets(log, **options):
    snr = import_trace(log, slot=1, **LONG | options).snr
    np.testing.assert_allclose(snr, by_hand(PACKETS, "abc", 1, -90, "drop"))


@pytest.mark.parametrize("mark", ",;\t|")
@pytest.mark.parametrize("more", [["lab", "data"], ["room 1 2 3"] * 6])
@pytest.mark.parametrize("time", ["time", "time stamp"])
def test_spaces_inside_cells_do_not_split_them(mark, more, time):
    header = mark.join([time, "node", "rssi", *(f"note{n}" for n in range(len(more)))])
    row = mark.join(["2024-03-01 10:00:{second:02}", "{link}", "{level}", *more])
    assert_has_the_packets(packet_log(header, row), long=f"{time},node,rssi")


def test_commas_inside_cells_do_not_split_a_table_of_spaces():
    row = "{second} {link} {level} 1 2 3 4 x,y,4"
    assert_has_the_packets(
        packet_log("Site A, first floor, second run\ntime node rssi w x y z place", row)
    )


@pytest.mark.parametrize("delimiter", ["space", " "])
def test_a_wrong_split_names_the_option_that_mends_it(delimiter):
    log = packet_log("time node rssi", "2024-03-01T10:00:{second:02} {link} {level},0")
    with pytest.raises(InputError, match="give --delimiter"):
        assert_has_the_packets(log)
    assert_has_the_packets(log, delimiter=delimiter)


def test_the_command_takes_a_delimiter(marc):
    log = packet_log("", "2024-03-01 10:00:{second:02},{link},{level},lab,data")
    flags = "--long 1,2,3 --columns a,b,c --unit dbm --noise-dbm -90 --slot 1 --delimiter comma"
    status, _, error = marc("trace", log, *flags.split(), "--out", "a.csv")
    assert status == 0, error
    np.testing.assert_allclose(load_trace("a.csv"), by_hand(PACKETS, "abc", 1, -90, "drop"))


def test_an_unknown_delimiter_is_refused():
    with pytest.raises(InputError, match="Allowed: comma, semicolon, tab, bar, space"):
        import_trace(written(WIDE), delimiter="::", **ABC)
