"""What a reader is told of how the book was read."""

from collections import Counter

from quietpath_app.book.columns import Column, Role
from quietpath_app.book.rows import Layout, RowReader
from quietpath_app.book.trades import Trade

_ASSUMED = {"model": "the model is Black-Scholes", "product": "the product is a vanilla"}
_ASSUMED_ON_A_MARKET = _ASSUMED | {"model": "a volatility of its own makes the model Black-Scholes"}


def on_the_columns(readers: list[RowReader], carried: dict[str, Column]) -> list[str]:
    notes, used = [], {column for reader in readers for column in reader.used}
    used |= {column for column in carried.values() if column.role == Role.SIDE}
    renamed = [
        f"{column.header} as {column.meaning}"
        for column in sorted(used, key=lambda column: column.index)
        if column.unit or column.may_be_own or (column.is_plain and not column.has_its_own_name)
    ]
    defaults = _ASSUMED_ON_A_MARKET if readers[0].layout.market else _ASSUMED
    assumed = [words for part, words in defaults.items() if any(part in reader.assumed for reader in readers)]
    sentences = [f"Read {', '.join(renamed)}."] if renamed else []
    sentences += [f"Where a row does not say, {' and '.join(assumed)}."] if assumed else []
    if sentences:
        notes.append(" ".join(sentences))
    if own := [name for name, column in carried.items() if column not in used]:
        notes.append(f"These columns are not read, and are carried to the output: {', '.join(own)}.")
    return notes


def on_the_cells(readers: list[RowReader], shows_dates: bool) -> list[str]:
    """One note for each kind of remark on a column, at the first cell that called for it."""
    first, counts = dict[tuple[Column, str], str](), Counter[tuple[Column, str]]()
    for reader in readers:
        for column, remarks in reader.remarks.items():
            for kind, remark in remarks.items():
                place = reader.layout.sheet.place(reader.row.line, column.index)
                first.setdefault((column, kind), f"{place} ({column.header}): {remark}.")
                counts[column, kind] += 1
    return [
        note + (f" The column has {counts[key] - 1} more like it." if counts[key] > 1 else "")
        for key, note in first.items()
        if shows_dates or key[1] != "order"
    ]


def on_the_widths(layout: Layout, trades: list[Trade]) -> list[str]:
    """Name each short or long row. Some programs leave out a row's last empty cells."""
    sheet, columns, notes = layout.sheet, layout.columns, list[str]()
    if not sheet.form:
        return notes
    [(usual_width, _)] = Counter(len(row.cells) for row in [sheet.header, *sheet.rows]).most_common(1)
    for trade, row in zip(trades, sheet.rows, strict=True):
        if row.line == sheet.cut_off_line:  # which is refused
            continue
        if missing := [column.header for column in columns[len(row.cells) :]]:
            doubt = f"is short: it has no cell for {', '.join(missing)}, which is taken as empty."
        elif len(row.cells) > max(usual_width, len(sheet.header.cells)) and not trade.faults:
            doubt = f"has more cells than the header. Is a '{sheet.form.delimiter}' in it not quoted?"
        else:
            continue
        trade.warnings.append(f"The row {doubt}")
        notes.append(f"{sheet.place(row.line)} {doubt}")
    return notes
