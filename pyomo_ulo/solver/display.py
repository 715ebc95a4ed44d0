"""Tables for a terminal and for a notebook."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from html import escape
from typing import Any

#: The most letters of a cell.
_WIDEST = 72


def cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value + 0.0:.9g}" if isinstance(value, float) else str(value)


def shortened(text: str, width: int = _WIDEST) -> str:
    """Leave out the middle: the end of a constraint holds its bound."""
    half = (width - 5) // 2
    return text if len(text) <= width else f"{text[:half]} ... {text[-half:]}"


def of_labels(labels: Any) -> str:
    """Return a component's labels in one cell: all of them if they fit, else how often each won."""
    if isinstance(labels, dict):
        entries = [f"{index}: {label}" for index, label in labels.items()]
        labels = list(labels.values())
    elif isinstance(labels, list):
        entries = list(map(str, labels))
    else:
        return str(labels)
    if len(every := ", ".join(entries)) <= _WIDEST:
        return every
    counts = Counter(map(str, labels)).most_common()
    tally = ", ".join(f"{label} ({count} of {len(labels)})" for label, count in counts)
    if len(tally) <= _WIDEST:
        return tally
    first = every[: _WIDEST - 24].rpartition(", ")[0]
    return f"{first}, ... ({len(labels)} in all)"


def as_text(rows: Sequence[Sequence[Any]], headings: Sequence[str] = ()) -> str:
    lines = [[shortened(cell(value)) for value in row] for row in (headings, *rows) if row]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(("  " + "  ".join(map(str.ljust, line, widths))).rstrip() for line in lines)


def as_html(rows: Sequence[Sequence[Any]], headings: Sequence[str] = (), caption: str = "") -> str:
    def line(tag: str, row: Sequence[Any]) -> str:
        texts = (escape(shortened(cell(value))) for value in row)
        cells = (f'<{tag} style="text-align: left">{text}</{tag}>' for text in texts)
        return f"<tr>{''.join(cells)}</tr>"

    head = f"<thead>{line('th', headings)}</thead>" if headings else ""
    body = "".join(line("td", row) for row in rows)
    return (f"<p>{escape(caption)}</p>" if caption else "") + (
        f"<table>{head}<tbody>{body}</tbody></table>" if rows else ""
    )
