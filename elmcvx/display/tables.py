"""One description of a summary, rendered as plain text or as HTML."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Table:
    """Rows of text. Under a header, all columns but the first are aligned right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        lines = [self.header, *self.rows] if self.header else list(self.rows)
        widths = [max(map(len, column)) for column in zip(*lines)]
        pad = str.rjust if self.header else str.ljust
        return "\n".join(
            "  ".join([line[0].ljust(widths[0]), *map(pad, line[1:], widths[1:])]).rstrip()
            for line in lines
        )

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            sides = ["left"] + ["right" if self.header else "left"] * len(cells)
            tags = (
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides)
            )
            return f"<tr>{''.join(tags)}</tr>"

        head = f"<thead>{row(self.header, 'th')}</thead>" if self.header else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        style = "margin:0.4em 0;table-layout:auto"
        return f'<table style="{style}">{head}<tbody>{body}</tbody></table>'


@dataclass(frozen=True)
class Summary:
    """A title, some tables, and the warnings to print below them."""

    title: str
    tables: Sequence[Table]
    warnings: Sequence[object] = ()

    def text(self) -> str:
        tables = "\n\n".join(table.text() for table in self.tables if table.rows)
        return "\n".join([self.title, tables, *(f"Warning: {item}" for item in self.warnings)])

    def html(self) -> str:
        tables = "".join(table.html() for table in self.tables if table.rows)
        notes = "".join(f"<p><b>Warning:</b> {escape(str(item))}</p>" for item in self.warnings)
        # The classes stop MathJax from typesetting a name that holds dollar signs.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<b>{escape(self.title)}</b>{tables}{notes}</div>"
        )


class Summarised:
    """Shows in a terminal and in a notebook whatever ``_summary`` describes."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
