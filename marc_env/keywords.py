"""How a scenario's keyword is declared. Its check and its flag both follow from that."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from marc_env.errors import InputError, choice, real, whole


@dataclass(frozen=True)
class Keyword:
    """One keyword of `Scenario`.

    Attributes:
        kind: what it takes, as its flag's help shows it. FLOAT, INTEGER and WORD are checked here;
            so is a LIST that has a `span`.
        help: a sentence for its flag.
        span: the lowest and the highest number.
        words: those that a WORD may be.
        by_link_type: it takes one number, or three for UR, UB and RB.
        unlimited: None, or infinity, sets no limit.
        optional: None leaves it out.
        rule: it decides what an action does on a given channel.
    """

    kind: str
    help: str
    span: tuple[Any, Any] | None = None
    words: tuple[str, ...] = ()
    by_link_type: bool = False
    unlimited: bool = False
    optional: bool = False
    rule: bool = False

    def checked(self, name: str, value: Any) -> Any:
        """`value` in its one stored form, if it is allowed."""
        if value is None and (self.unlimited or self.optional):
            return None
        if self.unlimited and isinstance(value, float) and value == math.inf:
            return None
        if self.words:
            if isinstance(value, str):
                value = value.strip().lower().replace("-", "_").replace(" ", "_")
            return choice(name, value, self.words)
        if self.span is None:
            return value
        if self.kind != "LIST":
            check = whole if self.kind == "INTEGER" else real
            return check(name, value, *self.span, ", or None for no limit" * self.unlimited)
        values = tuple(real(name, x, *self.span) for x in as_list(value))
        if self.by_link_type and len(values) not in (1, 3):
            raise InputError(
                f"{name}={value!r} is not allowed: give one value, or three (UR, UB, RB)"
            )
        return values * (3 // len(values)) if self.by_link_type else values

    @property
    def words_for_none(self) -> tuple[str, ...]:
        """How a flag or a scenario file says None."""
        return ("none", "inf", "all") if self.unlimited else ("none",) * self.optional

    def describe(self) -> str:
        """The help, with what is allowed."""
        parts = [self.help]
        if self.words:
            parts.append(f"{' or '.join(self.words)}.")
        if self.span is not None and self.span[1] != math.inf:
            parts.append(f"From {self.span[0]:g} to {self.span[1]:g}.")
        parts += ["One value, or three for UR,UB,RB."] * self.by_link_type
        return " ".join(parts + ["'none' is no limit."] * self.unlimited)


def keyword(default: Any, kind: str, help: str, **more: Any) -> Any:
    """A field of `Scenario`. A file's contents stay out of its `repr`."""
    declared = Keyword(kind, help, **more)
    return dataclasses.field(default=default, repr=kind != "FILE", metadata={"keyword": declared})


def as_list(value: Any) -> list[Any]:
    """The items of a sequence or an array, or a single value as a list of one."""
    plain = value.tolist() if hasattr(value, "tolist") else value
    return list(plain) if isinstance(plain, list | tuple | range) else [plain]
