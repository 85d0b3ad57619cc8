"""Standard output and error: any encoding, and warnings and notes as plain lines."""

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
_STAND_INS = {"†": "*", "±": "+/-", "–": "-", "−": "-", "×": "x", "…": "...", "λ": "lambda"}


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end].translate(str.maketrans(_STAND_INS))
    return lacking.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_HANDLER, _stand_in)


def encodable(text: str) -> str:
    """`text` with ASCII in place of each character that standard output lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def tell(text: str) -> None:
    """Print a line on standard error, at once."""
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def plain_streams() -> Iterator[None]:
    """No character fails to print. Each warning, and each note of `marc_env`, is told once."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)

    @functools.cache
    def once(text: str) -> None:
        tell(printable(" ".join(text.split())))

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            text = record.getMessage()
            once(f"Warning: {text}" if record.levelno >= logging.WARNING else text)

    logger, notes = logging.getLogger("marc_env"), Notes()
    with warnings.catch_warnings(), contextlib.ExitStack() as undo:
        warnings.showwarning = lambda message, *_, **__: once(f"Warning: {message}")
        undo.callback(logger.setLevel, logger.level)
        undo.callback(logger.removeHandler, notes)
        logger.setLevel(logging.INFO)
        logger.addHandler(notes)
        yield
