"""A table of text, which can be rendered for a terminal, or as HTML, Markdown or LaTeX."""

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
    """A table whose cells are formatted text. No text is ever read as markup.

    Attributes:
        header: the columns' titles, which may have line breaks.
        rows: the cells of each row.
        text_columns: how many leading columns are aligned left. The rest are aligned right.
        strong: the index of the column in bold, or -1 for none.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    strong: int = -1

    def for_terminal(self, clean: Callable[[str], str] = str) -> rich.table.Table:
        """Return the table as a Rich table, with every text passed through `clean`."""
        table = rich.table.Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for column, title in enumerate(self.header):
            table.add_column(
                Text(clean(title)),
                justify="left" if column < self.text_columns else "right",
                overflow="fold",
                style="bold" if column == self.strong else None,
            )
        for row in self.rows:
            table.add_row(*(Text(clean(printable(cell))) for cell in row))
        return table

    def for_page(self, marked: int = 0) -> str:
        """Return the table as HTML, with the first `marked` rows in the CSS class "entrant"."""

        def cell(tag: str, column: int, text: str) -> str:
            """Return one cell as the HTML element `tag`, styled for its column."""
            style = f"text-align: {'left' if column < self.text_columns else 'right'}"
            if column == self.strong:
                style += "; font-weight: bold"
            lines = "<br>".join(map(html.escape, text.splitlines()))
            return f'<{tag} style="{style}">{lines}</{tag}>'

        def line(tag: str, cells: Sequence[str], is_marked: bool = False) -> str:
            """Return one row as a `<tr>` element, with its cells as `tag` elements."""
            start = '<tr class="entrant">' if is_marked else "<tr>"
            elements = "".join(cell(tag, column, text) for column, text in enumerate(cells))
            return f"{start}{elements}</tr>\n"

        body = "".join(line("td", row, index < marked) for index, row in enumerate(self.rows))
        return f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"

    def for_markdown(self) -> str:
        """Return the table as a Markdown pipe table."""
        columns = range(len(self.header))
        rule = [":--" if column < self.text_columns else "--:" for column in columns]
        header = [for_markdown(title) for title in self.header]
        body = [[for_markdown(cell) for cell in row] for row in self.rows]
        return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *body])

    def for_latex(self) -> str:
        """Return the table as a LaTeX `tabular`, with the rules of booktabs."""
        top, *body = (" & ".join(map(for_latex, row)) + r" \\" for row in [self.header, *self.rows])
        columns = "l" * self.text_columns + "r" * (len(self.header) - self.text_columns)
        start = rf"\begin{{tabular}}{{{columns}}}"
        return "\n".join(
            [start, r"\toprule", top, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        )
