import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from marc_env import InputError, LimitError, load_scenario, load_trace, make_scenario

NAMES = ["U1R", "U2R", "U1B", "U2B", "RB"]
LEVELS = np.round(np.random.default_rng(0).normal(-3, 6, (12, 5)), 2)
LINEAR = 10 ** (LEVELS / 10)
BODY = "".join(",".join(f"{x:.2f}" for x in row) + "\n" for row in LEVELS)
CLEAN = ",".join(NAMES) + "\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(change, text=CLEAN):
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
    "pandas index": lines(lambda i, x: f"{i or ''},{x}"),
    "time column": lines(lambda i, x: f"{f'2024-01-01 10:00:{i:02}' if i else 'Time (s)'},{x}"),
    "dates with spaces": lines(lambda i, x: f"{'1 March 2024' if i else 'day'},{x}").replace(
        ",", "\t"
    ),
    "comment with numbers": "# SNR at 2.4 GHz ch 37\n" + BODY.replace(",", " "),
    "reversed": lines(lambda i, x: ",".join(x.split(",")[::-1])),
    "other spellings": "u1_r,U2 R,snr_u1b,U2-B (dB),r_b\n" + BODY,
}


def write(folder, content, name="trace.csv"):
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


def spoil(line, cell):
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
        ("1,x,x,x,x\n" + BODY, "db", "line 1: .* neither numbers nor a header"),
        (spoil(4, "1_0"), "db", "not a number"),
        (spoil(4, "900"), "db", "line 5, column U1B: .* above the largest"),
        (spoil(4, "1,5"), "db", "line 5: 6 cells, not 5"),
        (GERMAN + "1.234;1;1;1;1\n", "db", "line 14, column U1R: .* decimal mark"),
        (CLEAN + "1,2\n", "db", "line 14: 2 cells"),
        (CLEAN.replace("U2B", "note"), "db", "no column for U2B"),
        (CLEAN.replace("U2B", "U1B"), "db", "two columns are U1B"),
        (CLEAN.replace("U2B", "U2X"), "db", "'U2X' is no link"),
        (CLEAN.replace("U2B", "U2B (dBm)"), "db", "dB or linear"),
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


def test_line_numbers_hold_deep_in_a_long_file(tmp_path):
    long = CLEAN + BODY * 999
    assert np.array_equal(load_trace(write(tmp_path, long), "db"), np.tile(LINEAR, (1000, 1)))
    with pytest.raises(InputError, match="line 11001, column U1B"):
        load_trace(
            write(tmp_path, lines(lambda i, x: "1,1,,1,1" if i == 11_000 else x, long)), "db"
        )


def test_named_columns_in_memory():
    records = np.rec.fromarrays(LINEAR.T[::-1], names=NAMES[::-1])
    assert np.array_equal(load_trace(records), LINEAR)
    frame = pd.DataFrame(LEVELS, columns=[f"{name} (dB)" for name in NAMES]).iloc[:, ::-1]
    assert np.array_equal(load_trace(frame.assign(time=1)), LINEAR)


def test_binary_formats(tmp_path):
    by_name = dict(zip(NAMES, LEVELS.T, strict=True))
    np.save(tmp_path / "plain.npy", np.asfortranarray(LEVELS))
    np.save(tmp_path / "named.npy", np.rec.fromarrays(LEVELS.T[::-1], names=NAMES[::-1]))
    savemat(tmp_path / "matrix.mat", {"H": LEVELS, "fs": 10, "t": np.arange(12), "note": "walk"})
    savemat(tmp_path / "several.mat", {"snr": LEVELS, "other": LEVELS + 1})
    savemat(tmp_path / "vectors.mat", by_name)
    savemat(tmp_path / "struct.mat", {"walk": by_name})
    for path in tmp_path.iterdir():
        assert np.array_equal(load_trace(path, "db"), LINEAR), path.name
        with pytest.raises(InputError, match="does not state the unit"):
            load_trace(path)


def test_bad_binary_files(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.save(tmp_path / "objects.npy", np.array([Trap()]), allow_pickle=True)
    np.save(tmp_path / "wide.npy", np.ones((5, 99)))
    savemat(tmp_path / "two.mat", {"a": LEVELS, "b": LEVELS})
    write(tmp_path, "text", "text.mat")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    messages = {"objects.npy": "never unpickled", "wide.npy": "transposed", "two.mat": "holds a, b"}
    for name, message in (messages | {"text.mat": "not a readable", "no.csv": "not exist"}).items():
        with pytest.raises(InputError, match=message):
            load_trace(tmp_path / name, "db")
    with pytest.raises(LimitError, match="1,024 MiB"):
        load_trace(tmp_path / "huge.csv", "db")
    assert not (tmp_path / "unpickled").exists()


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
