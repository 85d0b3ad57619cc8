"""A table of text, and its forms: for a terminal, a page, Markdown and LaTeX."""

import html
from collections.abc import Callable, Sequence
from typing import NamedTuple

import rich.table
from rich import box
from rich.text import Text

from agents.report.text import for_latex, for_markdown, printable

# Off a terminal, a table is as wide as it needs, up to this.
FREE_WIDTH = 200


class Table(NamedTuple):
    """The first `text_columns` are aligned left and the rest right. The column `strong` is bold.

    A title may have line breaks. No text is ever read as markup.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    strong: int = -1

    def for_terminal(self, clean: Callable[[str], str] = str) -> rich.table.Table:
        """With every text passed through `clean`."""
        table = rich.table.Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for place, title in enumerate(self.header):
            table.add_column(
                Text(clean(title)),
                justify="left" if place < self.text_columns else "right",
                overflow="fold",
                style="bold" if place == self.strong else None,
            )
        for row in self.rows:
            table.add_row(*(Text(clean(printable(cell))) for cell in row))
        return table

    def for_page(self, marked: int = 0) -> str:
        """As HTML. The first `marked` rows have the class "entrant"."""

        def cell(tag: str, place: int, text: str) -> str:
            style = f"text-align: {'left' if place < self.text_columns else 'right'}"
            if place == self.strong:
                style += "; font-weight: bold"
            lines = "<br>".join(map(html.escape, text.splitlines()))
            return f'<{tag} style="{style}">{lines}</{tag}>'

        def line(tag: str, cells: Sequence[str], is_marked: bool = False) -> str:
            start = '<tr class="entrant">' if is_marked else "<tr>"
            return f"{start}{''.join(cell(tag, *each) for each in enumerate(cells))}</tr>\n"

        body = "".join(line("td", row, place < marked) for place, row in enumerate(self.rows))
        return f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"

    def for_markdown(self) -> str:
        """As a pipe table."""
        rule = [":--" if place < self.text_columns else "--:" for place in range(len(self.header))]
        top, *body = ([for_markdown(cell) for cell in row] for row in [self.header, *self.rows])
        return "\n".join(f"| {' | '.join(cells)} |" for cells in [top, rule, *body])

    def for_latex(self) -> str:
        """As a `tabular` for booktabs."""
        top, *body = (" & ".join(map(for_latex, row)) + r" \\" for row in [self.header, *self.rows])
        columns = "l" * self.text_columns + "r" * (len(self.header) - self.text_columns)
        start = rf"\begin{{tabular}}{{{columns}}}"
        return "\n".join(
            [start, r"\toprule", top, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        )
