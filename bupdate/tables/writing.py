"""Tables for a spreadsheet. Every digit is kept, and text stays text."""

from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would compute text that begins so


def write(table: pd.DataFrame, path: str) -> None:
    if not path.lower().endswith(".xlsx"):
        Path(path).write_text(as_csv(table), "utf-8" if as_csv(table).isascii() else "utf-8-sig")
        return
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        table.to_excel(book, sheet_name="runs", index=False)
        for cell in (cell for row in book.sheets["runs"] for cell in row):
            if isinstance(cell.value, str):
                cell.data_type, cell.number_format = "s", "@"
            elif isinstance(cell.value, float):  # of which openpyxl would write 16 digits
                cell.value, cell.data_type = repr(float(cell.value)), "n"


def as_csv(table: pd.DataFrame) -> str:
    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell

    return table.map(guarded).rename(columns=guarded).to_csv(index=False, lineterminator="\n")


def unguarded(cell: object) -> str:
    """Text as it was before `as_csv`."""
    text = str(cell)
    return text[1:] if text[:1] == "'" and text[1:2] in _FORMULA else text
