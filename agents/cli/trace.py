"""The `marc trace` command, which describes a measurement log or converts it to a trace."""

import csv
import dataclasses
import io
import itertools
import os
import shlex
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from marc_env.logs.importing import ImportedTrace
    from marc_env.logs.options import ImportOptions


def _option(metavar: str, help: str) -> Any:
    """Declare a command-line option with its placeholder and its help text."""
    return typer.Option(metavar=metavar, help=help)


def trace(
    context: typer.Context,
    file: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="A log, or one for each link: text, JSON lines, gzip, .xlsx, .npy, .npz, .mat "
            "or HDF5.",
        ),
    ],
    out: Annotated[
        Path | None, _option("CSV", "The new trace. Without it, the log is described.")
    ] = None,
    columns: Annotated[
        str | None,
        _option(
            "A,B,C",
            "The links in order: users to relay, users to base station, relay to base station. "
            "Names, numbers from 1, or with --long the link column's values. With several "
            "files, the column of the levels.",
        ),
    ] = None,
    relays: Annotated[
        int | None, _option("N", "How many relays --columns has. Default: 1.")
    ] = None,
    long: Annotated[
        str | None,
        _option("[TIME,]LINK,VALUE", "The columns of a table of packets. A+B joins two."),
    ] = None,
    time: Annotated[
        str | None, _option("COLUMN", "The time column, if each link has a column.")
    ] = None,
    slot: Annotated[
        float | None, _option("SECONDS", "A slot's length. The power in a slot is averaged.")
    ] = None,
    unit: Annotated[
        str | None,
        _option("db|linear|dbm", "The unit, unless the header says. Complex h gives |h|^2."),
    ] = None,
    negate: Annotated[
        bool, typer.Option("--negate", help="The log leaves off the minus sign of its levels.")
    ] = False,
    noise_dbm: Annotated[
        float | None, _option("N", "The noise floor, which is subtracted from levels in dBm.")
    ] = None,
    gain_db: Annotated[
        float | None, _option("DB", "Added to every link, such as the transmit SNR to |h|^2.")
    ] = None,
    missing: Annotated[
        list[str] | None, _option("VALUE", "What the log writes for a lost packet. Repeatable.")
    ] = None,
    fill: Annotated[
        str | None, _option("hold|drop", "In a gap, repeat the link's last value or drop the slot.")
    ] = None,
    time_unit: Annotated[
        str | None, _option("s|ms|us|ns|days", "The unit of numeric times. Default: s.")
    ] = None,
    time_format: Annotated[
        str | None, _option("FORMAT", "The format of dates, such as '%d/%m/%Y %H:%M:%S'.")
    ] = None,
    variable: Annotated[
        str | None, _option("NAME", "The array, struct, group or sheet, if there are several.")
    ] = None,
    slot_axis: Annotated[
        int | None, _option("N", "The axis of time, from 1: 2 for a row per link.")
    ] = None,
    header: Annotated[
        int | None, _option("LINE", "The line that names the columns, or 0 if none does.")
    ] = None,
    delimiter: Annotated[
        str | None,
        _option("NAME", "In a text file: comma, semicolon, tab, bar or space. Default: detected."),
    ] = None,
    plot: Annotated[
        Path | None, _option("FILE", "Also draw the links, in a new PNG, PDF or SVG file.")
    ] = None,
) -> None:
    """Convert the logs to a trace if `--out` is given, and otherwise describe them."""
    from marc_env import InputError
    from marc_env.logs.options import ImportOptions
    from marc_env.support.text import as_path

    options = ImportOptions(
        **{field.name: context.params[field.name] for field in dataclasses.fields(ImportOptions)}
    )
    if out is not None:
        _convert(file, options, as_path(out), plot and as_path(plot))
    elif plot is not None:
        raise InputError("--plot draws the new trace, so it needs --out")
    else:
        _describe(file, options)


def _convert(files: list[Path], options: "ImportOptions", out: Path, plot: Path | None) -> None:
    """Convert measurement logs to a CSV file of SNRs per slot, plot it if asked, and report."""
    from agents.cli.output import say
    from agents.report.text import printable
    from agents.scoring.episodes.held_out import FEWEST_ROWS
    from agents.support.storage import atomic, require_new
    from marc_env import InputError, LimitError, import_trace
    from marc_env.errors import choice
    from marc_env.logs.importing import TooShort
    from marc_env.support.text import MAX_FILE_BYTES

    require_new(out)
    if out.suffix.lower() not in (".csv", ".txt", ""):
        raise InputError(f"the trace is written as CSV: end --out in .csv, not {out.suffix}")
    if plot is not None:
        choice("file type", plot.suffix.lower(), (".png", ".pdf", ".svg"))
        require_new(plot)
    try:
        with warnings.catch_warnings(action="error", category=TooShort):
            imported = import_trace(files, **vars(options))
    except TooShort as warning:
        raise InputError(str(warning)) from None
    with atomic(out, new=True) as temporary:
        with temporary.open("w", encoding="utf-8", newline="") as stream:
            stream.writelines(imported.csv_pieces())
        if temporary.stat().st_size > MAX_FILE_BYTES:
            raise LimitError(
                f"{out} would be above {MAX_FILE_BYTES >> 20:,} MiB, the limit of a trace"
            )
        if plot is not None:  # if the plot fails, no trace is left to block the next try
            from agents.pictures.links import save_links

            save_links(imported, plot)
    _report(imported)
    say(printable(f"Wrote {out} and {plot}" if plot else f"Wrote {out}"))
    if len(imported.snr) >= FEWEST_ROWS:
        say(printable(f"Train on it with: marc train --trace {_shell_quoted(out)}"))
    else:
        say(
            f"It is too short to train on, which takes {FEWEST_ROWS} slots: change --slot or "
            "--fill, or take a longer log."
        )


def _report(imported: "ImportedTrace") -> None:
    """Print each imported link's statistics, and how many slots were kept, dropped and filled."""
    from agents.cli.output import print_table, say
    from agents.report.text import fixed

    counts = ["readings", "filled", "dropped", "outliers"]
    rows = [
        [report.link, report.source, fixed(report.mean_db, 2), fixed(report.correlation, 2)]
        + [f"{getattr(report, count):,}" for count in counts]
        for report in imported.links
    ]
    header = ["link", "source", "mean SNR\n(dB)", "slot-to-slot\ncorrelation", *counts]
    print_table(header, rows, text_columns=2)
    slots = len(imported.snr)
    length = f" of {imported.slot:g} s" if imported.slot else ""
    say(
        f"Slots{length}: {slots:,} kept, {imported.dropped:,} dropped. "
        f"Values filled: {imported.filled.sum():,} ({imported.filled.mean():.1%})."
    )
    if imported.other_rows:
        say(f"Rows of other links, left out: {imported.other_rows:,}.")


def _describe(files: list[Path], user_options: "ImportOptions") -> None:
    """Print a measurement log's columns, then the missing options or the command to import it."""
    from agents.cli.output import print_table, say
    from agents.report.text import printable
    from marc_env.logs.opening import open_logs, within_memory
    from marc_env.logs.options import OpenQuestion
    from marc_env.logs.survey import survey

    try:
        with within_memory():
            logs = open_logs(files, user_options)
            row_count, columns, options, questions = survey(logs, user_options)
    except OpenQuestion as error:
        say(printable(str(error)))
        return
    log = logs[0]
    say(printable(f"{log.name} has {row_count:,} rows and {len(log.labels):,} columns."))
    rows = [
        [
            str(column.position + 1),
            log.title(column.position),
            column.kind,
            column.values,
            f"{column.gaps:,}",
        ]
        for column in columns
    ]
    print_table(["column", "name", "holds", "values", "gaps"], rows, text_columns=4)
    if options.time != user_options.time:
        say(printable(f"The column of the times: --time {shlex.quote(str(options.time))}"))
    if questions:
        say("Settle these, and then add --out to write the trace:")
        for question in questions:
            say(printable(f"- {question}"))
        return
    names = ("clean.csv" if n == 1 else f"clean-{n}.csv" for n in itertools.count(1))
    unused_name = next(name for name in names if not os.path.lexists(name))
    flags = [*_as_flags(options), "--out", unused_name]
    say("Nothing is left open. This writes the trace:\n")
    say(printable(f"  marc trace {' '.join(map(_shell_quoted, files))} {shlex.join(flags)}"))


def _as_flags(options: "ImportOptions") -> Iterator[str]:
    """Yield the command-line words that give these options, such as "--unit" and "db"."""
    from marc_env.logs.options import as_list, flag

    for name, value in vars(options).items():
        if name in ("long", "columns") and value:
            line = io.StringIO()
            csv.writer(line, lineterminator="").writerow(value)
            yield from (flag(name), line.getvalue())
        elif value is True:
            yield flag(name)
        elif value is not False:
            for item in as_list(value):
                yield from (flag(name), str(item))


def _shell_quoted(path: Path) -> str:
    """Quote a path for a shell, so that it cannot be mistaken for a flag either."""
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))
