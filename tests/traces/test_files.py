import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from marc_env import InputError, LimitError, Scenario, load_scenario, load_trace, make_scenario
from marc_env.errors import InputWarning

NAMES = ["U1R", "U2R", "U1B", "U2B", "RB"]
LEVELS = np.round(np.random.default_rng(0).normal(-3, 6, (12, 5)), 2)
LINEAR = 10 ** (LEVELS / 10)
BODY = "".join(",".join(f"{x:.2f}" for x in row) + "\n" for row in LEVELS)
CLEAN = ",".join(NAMES) + "\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(change, text=CLEAN):
    """Rewrite each line of a text as `change(index, line)`."""
    return "".join(change(i, line) + "\n" for i, line in enumerate(text.splitlines()))


FORMS = {
    "clean": CLEAN,
    "no header": BODY,
    "bom": CLEAN.encode("utf-8-sig"),
    "bom without header": BODY.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Meßreihe für Büro 3\n" + GERMAN.replace("-", "–")).encode("cp1252"),
    "japanese title": ("測定データ\n" + CLEAN).encode("shift_jis"),
    "decimal commas": GERMAN,
    "decimal commas without header": GERMAN.partition("\n")[2],
    "quoted decimal commas": lines(lambda i, x: '"' + x.replace(";", '","') + '"', GERMAN),
    "title": "Walk 3, floor 2,,,\n\n" + CLEAN,
    "title with numbers": "Session,2024,11\n" + CLEAN,
    "title without header": "Walk 3\n" + BODY,
    "excel hint": "sep=;\n" + GERMAN,
    "empty rows": lines(lambda i, x: x + "\n\n,,,,"),
    "spaces": lines(lambda i, x: " " + x.replace(",", " ,\u00a0 ") + " "),
    "aligned": lines(lambda i, x: "# " * (i == 0) + x.replace(",", "   ")),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "trailing delimiter": lines(lambda i, x: x + ","),
    "notes of two lines": lines(lambda i, x: x + (',"door 2,\nshut"' if i else ",note")),
    "pandas index": lines(lambda i, x: f"{i or ''},{x}"),
    "time column": lines(lambda i, x: f"{f'2024-01-01 10:00:{i:02}' if i else 'Time (s)'},{x}"),
    "dates with spaces": lines(lambda i, x: f"{'1 March 2024' if i else 'day'},{x}").replace(
        ",", "\t"
    ),
    "comment with numbers": "# SNR at 2.4 GHz ch 37\n" + BODY.replace(",", " "),
    "reversed": lines(lambda i, x: ",".join(x.split(",")[::-1])),
    "header in a comment, with commas": "# RB,U2B,U1B,U2R,U1R\n"
    + lines(lambda i, x: " ".join(x.split(",")[::-1]), BODY),
    "header in a comment, with spaces": "# columns: RB U2B U1B U2R U1R\n"
    + lines(lambda i, x: ",".join(x.split(",")[::-1]), BODY),
    "comments on the links": "".join(f"# {name}: a link\n" for name in NAMES) + CLEAN,
    "other quantities": lines(lambda i, x: x + (",-70,3,25" if i else ",RSSI_U1R,dist_U1B,n_RB")),
    "other spellings": "u1_r,U2 R,snr_u1b,U2-B (dB),r_b\n" + BODY,
}


def write(folder, content, name="trace.csv"):
    """Write text or bytes to a file in the folder, and return its path."""
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_same_numbers(tmp_path, form):
    assert np.array_equal(load_trace(write(tmp_path, FORMS[form]), "DB"), LINEAR)


@pytest.mark.parametrize("header", ["{} (dB)", "{}_db", "{} [DB]"])
def test_the_header_gives_the_unit(tmp_path, header):
    path = write(tmp_path, ",".join(map(header.format, NAMES)) + "\n" + BODY)
    assert np.array_equal(load_trace(path), LINEAR)
    with pytest.raises(InputError, match="U1R is in db, but trace_unit='linear'"):
        load_trace(path, "linear")


def test_a_row_of_units_gives_each_column_its_unit(tmp_path):
    path = write(tmp_path, "t,U1R,U1B,RB\ns,dB,linear,(dB)\n0,10,10,20\n")
    assert load_trace(path) == pytest.approx(np.array([[10, 10, 100]]))
    with pytest.raises(InputError, match="U1R is in db, but trace_unit='linear'"):
        load_trace(path, "linear")


def spoil(line, cell):
    """Return the clean text with `cell` in the third column of one line, which counts from 0."""
    return lines(
        lambda i, x: ",".join([*x.split(",")[:2], cell, *x.split(",")[3:]]) if i == line else x
    )


@pytest.mark.parametrize(
    ("content", "unit", "message"),
    [
        (CLEAN, None, "does not state the unit"),
        (CLEAN, "linear", "line 2, column U1R: .* negative"),
        (spoil(4, ""), "db", "line 5, column U1B: the cell is empty"),
        ("\n\n" + spoil(4, "NaN"), "db", "line 7, column U1B: NaN"),
        (spoil(1, "n/a"), "db", "line 2, column U1B: 'n/a' is not a number"),
        (spoil(1, "").partition("\n")[2], "db", "line 1, column 3: the cell is empty"),
        ("1,x,x,x,x\n" + BODY, "db", "line 1, column 2: 'x' is not a number"),
        (spoil(4, "1_0"), "db", "not a number"),
        (spoil(4, "900"), "db", "line 5, column U1B: .* above the largest"),
        (spoil(4, "1,5"), "db", "line 5: 6 cells, not 5"),
        (GERMAN + "1.234;1;1;1;1\n", "db", "line 14, column U1R: .* decimal mark"),
        (spoil(4, '"1\n2"'), "db", "line 6, column U1B: .* not a number"),
        (lines(lambda i, x: x + (',"' if i else ",note")), "db", "line 2: a quotation mark"),
        (CLEAN + "1,2\n", "db", "line 14: 2 cells"),
        (CLEAN + "end\n", "db", "line 14: only 'end', not 5 cells"),
        ("(1.5),(2.5),(3.5)\n", "db", r"no rows of numbers, only such as .'\(1.5\).* line 1"),
        (CLEAN.replace("U2B", "note"), "db", "no column for U2B"),
        (CLEAN.replace("U2B", "U1B"), "db", "two columns are U1B"),
        (CLEAN.replace("U2B", "U2X"), "db", "'U2X' is no link"),
        (CLEAN.replace("U2B", "U2B (dBm)"), "db", "received power"),
        (",".join(NAMES) + "\ndBm,dBm,dBm,dBm,dBm\n" + BODY, "db", "received power"),
        ("time,receiver,rssi\n0.5,1,-87\n0.7,2,-77\n", "db", "line 1: .* received power"),
        (CLEAN.replace("RB", "RB (dB)\n" + "linear," * 4 + "linear"), None, "dB or linear"),
        (",a,b\n0,3.5,1.0\n1,4.5,2.0\n2,2.5,0.5\n", "db", "line 1: ',a,b' is neither"),
        ("a,b\n4,3.5,1.0\n9,4.5,2.0\n", "db", "line 1: 'a,b' is neither"),
        (",ts,a,b,c\n0,2024-01-01,1.5,2.5,3.5\n", "db", "line 1: ',ts,a,b,c' is neither"),
        ("# time,speed,SR,SD,RD\n" + BODY, "db", "line 1: '# time.* is neither"),
        ("# time,speed,SR,SD,RD\n" + BODY.replace(",", " "), "db", "line 1: .* is neither"),
        ("# Walk\n# t (s) v (m/s) SR SD RD\n" + BODY, "db", "line 2: .* is neither"),
        ("# columns: t v SR SD RD\n" + BODY.replace(",", " "), "db", "line 1: .* is neither"),
        ("1,2,3\n3.5,1.0,2.5\n", "db", "line 1: .1, 2, 3. may be column numbers"),
        ("37,38,39\n3.5,1.0,2.5\n", "db", "line 1: .* column numbers"),
        (",0,1\n0,3.5,1.0\n", "db", "line 1: .* column numbers"),
        ("0,3.5,1.0\n1,4.5,2.0\n2,2.5,0.5\n", "db", "as an index or a time"),
        ("0.1,3.5,-inf\n0.2,4.5,-inf\n0.3,2.5,-inf\n", "db", "as an index or a time"),
        ("3.5,1.0\n4.5,2.0\n", "db", "has 2 columns"),
        ("3.5\n4.5\n", "db", "has 1 column:"),
        ("time,snr\n3.5,1.0\n4.5,2.0\n", "db", "line 1: .* the 2 columns"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "db", "an HDF5 file"),
        (b"\x01\x02\x00\xd8" + bytes(99), "db", "not a text file"),
        ("a,b,c,d,e\n" + BODY, "db", "neither numbers nor a header"),
        ("\n".join(",".join(map(str, row)) for row in LEVELS.T), "db", "transposed"),
        ("\n".join(f"{n},1,2,3,4" for n in NAMES), "db", "transposed"),
        (FORMS["pandas index"] + "Total,1,1,1,1,1", "db", "line 14: a 'Total' row"),
        (",,,,3\n" + BODY, "db", "line 1: .* neither numbers nor a header"),
        ("0,1,2,3,4\n" + BODY, "db", "line 1: .* column numbers"),
        ("#N/A,1,1,1,1\n" + BODY, "db", "line 1, column 1: '#N/A'"),
        (BODY + CLEAN, "db", "line 13: the header comes after"),
        (",".join(NAMES), "db", "no rows of numbers"),
        ("", "db", "no rows of numbers"),
        (b"PK\x03\x04", "db", "workbook"),
        (CLEAN.encode("utf-16")[:-1], "db", "cut short"),
    ],
)
def test_faults_are_placed_and_named(tmp_path, content, unit, message):
    with pytest.raises(InputError, match=f"trace.csv.*{message}"):
        load_trace(write(tmp_path, content), unit)


def test_a_long_file_is_read_whole(tmp_path):
    path = write(tmp_path, CLEAN + BODY * 999)
    assert np.array_equal(load_trace(path, "db"), np.tile(LINEAR, (1000, 1)))


def test_line_numbers_hold_deep_in_a_long_file(tmp_path):
    text = lines(lambda i, line: "1,1,,1,1" if i == 11_000 else line, CLEAN + BODY * 999)
    with pytest.raises(InputError, match="line 11001, column U1B"):
        load_trace(write(tmp_path, text), "db")


def test_a_record_array_is_read_by_its_names():
    records = np.rec.fromarrays(LINEAR.T[::-1], names=NAMES[::-1])
    assert np.array_equal(load_trace(records), LINEAR)


def test_a_frame_is_read_by_its_names():
    frame = pd.DataFrame(LEVELS, columns=[f"{name} (dB)" for name in NAMES]).iloc[:, ::-1]
    assert np.array_equal(load_trace(frame.assign(time=1)), LINEAR)


@pytest.fixture(params=["csv", "frame", "records", "npy", "mat"])
def labelled(request, tmp_path):
    """Makes a trace of labelled columns, in each format that has labels."""

    def make(labels, values):
        frame = pd.DataFrame(values, columns=labels)
        records = np.rec.fromarrays(values.T, names=labels)
        path = tmp_path / f"trace.{request.param}"
        frame.to_csv(tmp_path / "trace.csv", index=False)
        np.save(tmp_path / "trace.npy", records)
        savemat(tmp_path / "trace.mat", dict(zip(labels, values.T, strict=True)))
        return {"frame": frame, "records": records}.get(request.param, path)

    return make


@pytest.mark.parametrize("label", ["SINR_{}", "{}_sinr_dB", "sinr{}", "walk3_{}"])
def test_labels_that_hold_a_link_are_matched(labelled, label):
    source = labelled([label.format(name) for name in NAMES[::-1]], LEVELS[:, ::-1])
    assert np.array_equal(load_trace(source, "db"), LINEAR)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("time speed SR SD RD", "time.*speed.*U1R"),
        ("RSSI_U1R RSSI_U2R RSSI_U1B RSSI_U2B RSSI_RB", "received power.*marc trace"),
        ("U1R_dBm U2R_dBm U1B_dBm U2B_dBm RB_dBm", "received power.*marc trace"),
        ("U1R U2R U1B dist_U2B RB", "no column for U2B"),
        ("U1R old_U2R U1B old_U2B RB", "no column for U2R, U2B"),
        ("a_U1R a_U2R a_U1B dist_U2B a_RB", "another quantity"),
        ("a_U1R b_U1R a_U1B b_U1B a_RB", "two columns are U1R"),
    ],
)
def test_other_labels_are_refused(labelled, labels, message):
    with pytest.raises(InputError, match=message):
        load_trace(labelled(labels.split(), LEVELS), "db")


def test_a_frame_without_names_is_read_by_position():
    assert np.array_equal(load_trace(pd.DataFrame(LINEAR)), LINEAR)


def test_a_frame_with_a_row_per_link_is_refused():
    with pytest.raises(InputError, match="transposed"):
        load_trace(pd.DataFrame(LINEAR[:7].T, index=NAMES))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"snr": np.ones((10, 7, 4))}, r"holds snr \(10×7×4\), pos \(10×3\)"),
        ({"snr": np.ones((1, 5))}, r"holds snr \(1×5\), pos"),
        ({"H": np.ones((10, 7, 4))}, r"holds H \(10×7×4\), pos"),
        ({"snr_db": np.ones((10, 2))}, r"holds snr_db \(10×2\), pos"),
        ({"runs": np.array([LEVELS, LEVELS[:3]], object)}, r"holds runs \(1×2\), pos"),
        ({f"h_{name}": np.ones(10) for name in NAMES}, "holds h_U1R"),
        ({"a": {"snr": LEVELS}, "b": {"snr": LEVELS + 1}}, "snr .* snr "),
        ({walk: dict.fromkeys(NAMES, np.ones(10)) for walk in "ab"}, "two columns are U1R"),
    ],
)
def test_no_other_variable_stands_in_for_the_trace(tmp_path, variables, message):
    savemat(tmp_path / "walk.mat", variables | {"pos": np.ones((10, 3))})
    with pytest.raises(InputError, match=message):
        load_trace(tmp_path / "walk.mat", "db")


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (np.array([[-61, -78, -66]]), "received power.*marc trace"),
        (np.where(np.arange(5) == 2, -np.inf, LEVELS - 70), "received power"),
        (np.where(LEVELS[3, 1] == LEVELS, 127, LEVELS), "127 in slot 4.*lost packet.*marc trace"),
    ],
)
def test_doubtful_values_warn_when_given_and_not_when_reused(tmp_path, levels, message):
    path = tmp_path / "walk.csv"
    np.savetxt(path, levels, delimiter=",")
    cells = []
    for source in (path, path, levels):
        with pytest.warns(InputWarning, match=message):
            cells.append(Scenario(trace=source, trace_unit="db", k_relay=1))
    assert np.array_equal(cells[0].replace(k_base=1).trace, 10 ** (levels / 10))
    assert len(cells[0].replace(trace=cells[0].trace[-1:]).trace) == 1


def test_milliwatts_warn():
    with pytest.warns(InputWarning, match="received power"):
        load_trace(LINEAR * 1e-7)


@pytest.mark.parametrize(
    "offsets", [[-20] * 5, [-70, -70, -90, -90, 0], [0, -np.inf, -np.inf, -np.inf, 0]]
)
def test_weak_and_missing_links_do_not_warn(offsets):
    assert np.array_equal(load_trace(LEVELS + offsets, "db"), 10 ** ((LEVELS + offsets) / 10))


@pytest.mark.parametrize(("row", "total"), [([0, 0, 0], 0), ([127, 0, 1], 128)])
def test_linear_values_are_not_taken_for_loss_markers(row, total):
    assert load_trace([row]).sum() == total


def test_dbm_is_no_unit_of_snr():
    with pytest.raises(InputError, match=r"'dBm'.*received power.*noise.*marc trace") as caught:
        load_trace(LEVELS, "dBm")
    assert "db" not in str(caught.value)


def test_reading_a_file_says_which_columns_it_took(tmp_path, caplog):
    named = write(tmp_path, ",time,SINR_RB (dB),U1B (dB),U1R (linear)\n0,0.5,1,2,3\n")
    bare = write(tmp_path, "4,2,3\n", "bare.csv")
    with caplog.at_level(logging.INFO, "marc_env"):
        assert load_trace(named) is load_trace(named)
        load_trace(bare, "db")
        load_trace(LINEAR)
    assert caplog.messages == [
        f"{named}: took 'U1R (linear)' as U1R (linear) and 'U1B (dB)' as U1B, "
        "'SINR_RB (dB)' as RB (in dB); left out an unnamed column, 'time'"
    ] * 2 + [
        f"{bare}: took column 1 as U1R, column 2 as U1B, column 3 as RB (in dB); left out nothing"
    ]


def test_importing_the_readers_loads_neither_pandas_nor_scipy():
    code = "import marc_env.traces, sys; print({'pandas', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


BY_NAME = dict(zip(NAMES, LEVELS.T, strict=True))
BINARY_FORMS = {
    "plain.npy": np.asfortranarray(LEVELS),
    "named.npy": np.rec.fromarrays(LEVELS.T[::-1], names=NAMES[::-1]),
    "matrix.mat": {"H": LEVELS, "fs": 10, "t": np.arange(12), "note": "walk"},
    "several.mat": {"snr": LEVELS, "other": LEVELS + 1},
    "vectors.mat": BY_NAME,
    "struct.mat": {"walk": BY_NAME},
}


@pytest.fixture(params=BINARY_FORMS)
def binary_file(request, tmp_path):
    """The path of the levels, saved in each binary form."""
    path = tmp_path / request.param
    save = np.save if path.suffix == ".npy" else savemat
    save(path, BINARY_FORMS[request.param])
    return path


def test_binary_forms_give_the_same_numbers(binary_file):
    assert np.array_equal(load_trace(binary_file, "db"), LINEAR)


def test_a_binary_file_needs_a_unit(binary_file):
    with pytest.raises(InputError, match="does not state the unit"):
        load_trace(binary_file)


def test_a_npy_file_is_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.save(tmp_path / "objects.npy", np.array([Trap()]), allow_pickle=True)
    with pytest.raises(InputError, match="never unpickled"):
        load_trace(tmp_path / "objects.npy", "db")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("wide.npy", lambda path: np.save(path, np.ones((5, 99))), "transposed"),
        ("two.mat", lambda path: savemat(path, {"a": LEVELS, "b": LEVELS}), "holds a .* b "),
        ("text.mat", lambda path: path.write_text("text"), "not a readable"),
        ("no.csv", lambda path: None, "not exist"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, save, message):
    save(tmp_path / name)
    with pytest.raises(InputError, match=message):
        load_trace(tmp_path / name, "db")


def test_a_file_above_the_size_limit_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(LimitError, match="1,024 MiB"):
        load_trace(tmp_path / "huge.csv", "db")


TOML = '# Büro\nenv = "marc/StrongRelay-v0"\nsnr_db = -2.5\nsubsets = "up_to"\nbuffer_size = inf\n'


@pytest.mark.parametrize(
    "content",
    [
        *(TOML.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        TOML.replace("-2", "\u22122").replace(" =", "\u00a0=").replace("\n", "\r\n"),
        TOML.replace('"up_to"', "“up_to”"),
    ],
)
def test_scenario_files(tmp_path, content):
    expected = make_scenario("StrongRelay-v0", snr_db=-2.5, subsets="up_to", k_base=3)
    assert load_scenario(write(tmp_path, content, "cell.toml"), k_base=3) == expected


def test_a_scenario_files_trace_is_relative_to_it(tmp_path):
    write(tmp_path, CLEAN, "walk – 1.csv")
    path = write(tmp_path, 'trace = "walk – 1.csv"\ntrace_unit = "dB"', "cell.toml")
    assert np.array_equal(load_scenario(path).trace, LINEAR)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k_rely = 1", "Did you mean 'k_relay'"),
        ("snr_db = 7,5", "not valid TOML.*line 1"),
        ("k_relay = 9", "k_relay=9"),
        ("format_version = 2", "this release reads 1"),
        ("", "sets nothing"),
    ],
)
def test_bad_scenario_files(tmp_path, content, message):
    with pytest.raises(InputError, match=f"cell.toml.*{message}"):
        load_scenario(write(tmp_path, content, "cell.toml"))
