"""The `marc` command. Each command imports what it needs when it runs, so `--help` is quick."""

import sys
from collections.abc import Sequence

import typer

from agents.cli import benchmark, evaluate, flags, render, reproduce, solve, train
from agents.cli.spelling import join_lists
from agents.cli.streams import plain_streams, tell

app = typer.Typer(
    help="Schedule a buffer-aided relay channel, and score schedulers against the optimum.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    train.train,
    evaluate.evaluate,
    benchmark.benchmark,
    solve.solve,
    reproduce.reproduce,
    render.render,
):
    app.command()(command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake ends in one message and exit status 2."""
    words = join_lists(sys.argv[1:] if arguments is None else arguments, flags.LIST_FLAGS)
    with plain_streams():
        try:
            app(words, prog_name="marc")
        except (ValueError, OSError) as error:
            from marc_env import InputError

            if not isinstance(error, InputError | OSError):
                raise
            tell(f"Error: {error}")
            sys.exit(2)
