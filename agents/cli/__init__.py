"""The `marc` command. Each command imports what it needs when it runs, so `--help` is quick."""

import atexit
import gc
import importlib
import sys
from collections.abc import Container, Sequence
from typing import Annotated

import typer

from agents.cli.spelling import join_lists
from agents.cli.streams import plain_streams, tell

# The commands and their help texts. Each command is a module of this package, with a function of
# the same name. The help is taken from here, and not from that function's docstring.
COMMANDS = {
    "train": "Train a learner and score it against the optimum.",
    "evaluate": "Score agents against the optimum and the baselines.",
    "benchmark": "Run scenarios x agents x seeds and write a report.",
    "sweep": "Vary one parameter, and draw the figure for a paper.",
    "solve": "Print lambda*, the optimum, mode shares and flows.",
    "reproduce": "Redraw the paper's figures as PNG, PDF and CSV.",
    "render": "Draw an agent as a GIF, or its policy as a map.",
    "trace": "Describe a log of measurements, or turn it into a trace.",
}


def _print_version(asked: bool) -> None:
    """Print the package's version and exit, if `--version` was given."""
    if asked:
        from marc_env import __version__

        print(f"marc-env {__version__}")
        raise typer.Exit


def _own_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Declare the options of `marc` itself, which come before a command."""


def build_app(wanted: Container[str] = COMMANDS) -> typer.Typer:
    """Build the Typer application, importing only the `wanted` commands.

    The other commands are only listed in the help, which keeps the start quick.
    """
    app = typer.Typer(
        help="Schedule a buffer-aided relay channel, and score schedulers against the optimum.",
        callback=_own_options,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name, summary in COMMANDS.items():
        register = app.command(name, help=summary)
        if name in wanted:
            module = importlib.import_module(f"{__name__}.{name}")
            register(getattr(module, name))
        else:
            register(lambda: None)
    return app


def __getattr__(name: str) -> typer.Typer:
    """Build the application with all its commands when `agents.cli.app` is asked for."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return build_app()


def _reduce_garbage_collection() -> None:
    """Run the garbage collector less often, and not at exit: imports make little garbage."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the `marc` command line. A user's mistake ends in one message and exit status 2.

    Args:
        arguments: the words after `marc`. By default, those of `sys.argv`.
    """
    if arguments is None:  # this is the whole process
        _reduce_garbage_collection()
    words = list(sys.argv[1:] if arguments is None else arguments)
    app = build_app(words)
    if COMMANDS.keys() & words:
        from agents.cli.flags import LIST_FLAGS

        words = join_lists(words, LIST_FLAGS)
    with plain_streams():
        try:
            app(words, prog_name="marc")
        except SystemExit as stop:
            # Typer takes any EOFError for Ctrl-D and says "Aborted!", but no command reads input.
            cause = getattr(stop.__context__, "__cause__", None)
            if not isinstance(cause, EOFError):
                raise
            tell(f"Error: a file or a pipe ended too early, and may be damaged: {cause!r}")
            sys.exit(2)
        except (ValueError, OSError) as error:
            from marc_env import InputError

            if not isinstance(error, InputError | OSError):
                raise
            tell(f"Error: {error}")
            sys.exit(2)
