"""Short HTML summaries, which Jupyter shows in place of the text ones."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

_ROWS = 12


def summary(
    title: str, header: Sequence[str], rows: Sequence[Sequence[Any]], notes: Iterable[str]
) -> str:
    """Return a title, the first rows of a table, and some sentences. All of it stays text."""
    lines = [_line("th", header), *(_line("td", row) for row in rows[:_ROWS])]
    if len(rows) > _ROWS:
        lines.append(_line("td", [f"and {len(rows) - _ROWS:,} more"]))
    said = "".join(f"<p>{escape(note)}</p>" for note in notes)
    # The class keeps a notebook from typesetting what lies between two dollar signs.
    opening = f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b>'
    return f"{opening}<table>{''.join(lines)}</table>{said}</div>"


def _line(tag: str, cells: Sequence[Any]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
