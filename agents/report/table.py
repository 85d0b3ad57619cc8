"""A table of text, which can be rendered for a terminal, or as HTML, Markdown or LaTeX."""

import html
import re
from collections.abc import Callable, Collection, Sequence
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
        notes: the sentences that define what the table shows, and belong right below it.
        strong_cells: the (row, column) of further cells in bold, in HTML and LaTeX.
        has_total: whether the last row sums up the others, and so has a rule above it.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    strong: int = -1
    notes: Sequence[str] = ()
    strong_cells: Collection[tuple[int, int]] = ()
    has_total: bool = False

    def with_columns(self, columns: list[int]) -> "Table":
        """Return the table with only these columns, which start with all its `text_columns`."""
        bold = [(row, columns.index(old)) for row, old in self.strong_cells if old in columns]
        return self._replace(
            header=[self.header[column] for column in columns],
            rows=[[row[column] for column in columns] for row in self.rows],
            strong=columns.index(self.strong) if self.strong in columns else -1,
            strong_cells=bold,
        )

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

        def cell(tag: str, row: int, column: int, text: str) -> str:
            """Return one cell as the HTML element `tag`, with its alignment and weight."""
            style = f"text-align: {'left' if column < self.text_columns else 'right'}"
            if column == self.strong or (row, column) in self.strong_cells:
                style += "; font-weight: bold"
            lines = "<br>".join(map(html.escape, text.splitlines()))
            return f'<{tag} style="{style}">{lines}</{tag}>'

        def line(tag: str, row: int, cells: Sequence[str]) -> str:
            """Return one row as a `<tr>` element, with its cells as `tag` elements."""
            start = "<tr>"
            if 0 <= row < marked:
                start = '<tr class="entrant">'
            elif self.has_total and row == len(self.rows) - 1:
                start = '<tr class="total">'
            elements = "".join(cell(tag, row, column, text) for column, text in enumerate(cells))
            return f"{start}{elements}</tr>\n"

        head = line("th", -1, self.header)
        body = "".join(line("td", row, cells) for row, cells in enumerate(self.rows))
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def for_markdown(self) -> str:
        """Return the table as a Markdown pipe table."""
        columns = range(len(self.header))
        rule = [":--" if column < self.text_columns else "--:" for column in columns]
        header = [for_markdown(title) for title in self.header]
        body = [[for_markdown(cell) for cell in row] for row in self.rows]
        return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *body])

    def for_latex(self, stacked: bool = False) -> str:
        """Return the table as a LaTeX `tabular`, with the rules of booktabs and real minus signs.

        A cell's lines are joined, unless they are to be `stacked`.
        """
        alignments = "l" * self.text_columns + "r" * (len(self.header) - self.text_columns)

        def cell(row: int, column: int, text: str) -> str:
            """Return the LaTeX of one cell. The header is row -1."""
            if row >= 0 and column >= self.text_columns:
                text = re.sub(r"-(?=\d)", "−", text)
            latex = for_latex(text)
            if stacked and "\n" in text:
                lines = r"\\ ".join(map(for_latex, text.splitlines()))
                form = f"[{'b' if row < 0 else 't'}]{{@{{}}{alignments[column]}@{{}}}}"
                latex = rf"\begin{{tabular}}{form}{lines}\end{{tabular}}"
            return rf"\textbf{{{latex}}}" if (row, column) in self.strong_cells else latex

        top, *body = (
            " & ".join(cell(row, column, text) for column, text in enumerate(cells)) + r" \\"
            for row, cells in enumerate([self.header, *self.rows], start=-1)
        )
        if self.has_total:
            body.insert(-1, r"\midrule")
        start = rf"\begin{{tabular}}{{{alignments}}}"
        return "\n".join(
            [start, r"\toprule", top, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        )
