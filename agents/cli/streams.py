"""Standard output and error, set up to print in any encoding and to show warnings plainly."""

import codecs
import contextlib
import functools
import io
import logging
import sys
import warnings
from collections.abc import Iterator

from agents.report.text import printable

_HANDLER = "marc-stand-ins"
_ASCII_FALLBACKS = {"†": "*", "±": "+/-", "–": "-", "−": "-", "×": "x", "…": "...", "λ": "lambda"}


def _replace_with_ascii(error: UnicodeError) -> tuple[str, int]:
    """Handle an encoding error: return ASCII for the characters, and the position to go on from."""
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end].translate(str.maketrans(_ASCII_FALLBACKS))
    return lacking.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_HANDLER, _replace_with_ascii)


def encodable(text: str) -> str:
    """Return `text` with ASCII in place of each character that standard output cannot encode."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def tell(text: str) -> None:
    """Print a line on standard error, at once."""
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def plain_streams() -> Iterator[None]:
    """Make every character printable, and show warnings and log messages as plain lines.

    Inside this context, each distinct warning and each message of the `marc_env` logger is printed
    once, on standard error.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)

    @functools.cache
    def tell_once(text: str) -> None:
        """Print a text as one line on standard error. The cache skips a text that comes again."""
        tell(printable(" ".join(text.split())))

    class Notes(logging.Handler):
        """A log handler that prints each distinct message once, and marks the warnings."""

        def emit(self, record: logging.LogRecord) -> None:
            text = record.getMessage()
            tell_once(f"Warning: {text}" if record.levelno >= logging.WARNING else text)

    logger = logging.getLogger("marc_env")
    notes = Notes()
    with warnings.catch_warnings(), contextlib.ExitStack() as undo:
        warnings.showwarning = lambda message, *_, **__: tell_once(f"Warning: {message}")
        undo.callback(logger.setLevel, logger.level)
        undo.callback(logger.removeHandler, notes)
        logger.setLevel(logging.INFO)
        logger.addHandler(notes)
        yield
