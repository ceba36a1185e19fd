"""Rows as a table, in text or HTML, and messages as text."""

import html

MOST_ROWS = 20
MORE = f"The first {MOST_ROWS} rows are shown."


def _printable(text: str) -> str:
    """Control characters are spelled out, so that a value cannot drive the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def as_message(text: str) -> str:
    """A warning or an error, which may quote data and have several lines."""
    return "\n".join(map(_printable, text.split("\n")))


def as_text(columns: list[str], rows: list[list[str]]) -> str:
    cells = [[_printable(cell) for cell in row] for row in [columns, *rows[:MOST_ROWS]]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = "+" + "+".join("-" * (width + 2) for width in widths) + "+"
    header, *body = ("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
    return "\n".join([rule, header, rule, *body, rule] + [MORE] * (len(rows) > MOST_ROWS))


def as_html(columns: list[str], rows: list[list[str]]) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows[:MOST_ROWS])
    note = f"<p>{MORE}</p>" if len(rows) > MOST_ROWS else ""
    return f"<table><thead>{line('th', columns)}</thead><tbody>{body}</tbody></table>{note}"
