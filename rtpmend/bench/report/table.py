"""A table of figures, for a terminal, a Markdown page or an HTML report."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

NONE = "-"


def figure(value: float | None, form: str = ".2f") -> str:
    return NONE if value is None else format(value, form)


def share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _as_html(cell: str) -> str:
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(cell))


def _as_markdown(cell: str) -> str:
    return "".join(each if each.isprintable() else " " for each in cell).replace("|", r"\|")


@dataclass(frozen=True)
class Table:
    """Cells are plain text, but for `code` in backticks. The first `labels` columns are words, the rest figures."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def markdown(self) -> str:
        head, *rows = ([_as_markdown(cell) for cell in row] for row in (self.head, *self.rows))
        widths = [max(2, *map(len, column)) for column in zip(head, *rows, strict=True)]
        rule = ["-" * width if at < self.labels else "-" * (width - 1) + ":" for at, width in enumerate(widths)]

        def line(row: list[str]) -> str:
            cells = (
                cell.ljust(widths[at]) if at < self.labels else cell.rjust(widths[at]) for at, cell in enumerate(row)
            )
            return f"| {' | '.join(cells)} |"

        return "\n".join(map(line, (head, rule, *rows)))

    def html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            kinds = (" class=label" if at < self.labels else "" for at in range(len(row)))
            cells = (f"<{tag}{kind}>{_as_html(cell)}</{tag}>" for kind, cell in zip(kinds, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        body = "\n".join(line(row, "td") for row in self.rows)
        return f"<div class=scroll><table><thead>{line(self.head, 'th')}</thead><tbody>{body}</tbody></table></div>"
