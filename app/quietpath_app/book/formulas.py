"""Telling a formula's saved value from the placeholder of a program that does not calculate.

Such a program saves nothing, or 0, and asks the spreadsheet to calculate the workbook when it is opened.
"""

import datetime
import re
import zipfile
from enum import Enum, auto
from typing import Any

_PLACEHOLDERS = (None, 0, "0", "", datetime.time(), datetime.timedelta())  # 0 as each format shows it
_SETTINGS = re.compile(rb"<(?:\w+:)?calcPr\b[^<>]*>")
_UNFINISHED = re.compile(rb"calcCompleted=[\"'](0|false)")
_LEFT_TO_THE_READER = re.compile(rb"fullCalcOnLoad=[\"'](1|true)|calcOnSave=[\"'](0|false)")


class Calculation(Enum):
    """What a workbook says of the values that it holds for its formulas."""

    DONE = auto()
    NOT_DONE = auto()  # any value is one that the writing program was given, or a placeholder
    UNFINISHED = auto()  # any value may be stale


def calculation_of(archive: zipfile.ZipFile) -> Calculation:
    """Read it from the XML itself, since openpyxl reports `fullCalcOnLoad` of every workbook."""
    parts = (name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name))
    name = next(parts, None)
    settings = _SETTINGS.search(archive.read(name)) if name else None
    if settings is None:  # every spreadsheet saves them
        return Calculation.NOT_DONE
    if _UNFINISHED.search(settings[0]):
        return Calculation.UNFINISHED
    return Calculation.NOT_DONE if _LEFT_TO_THE_READER.search(settings[0]) else Calculation.DONE


def is_uncalculated(saved: Any, calculation: Calculation) -> bool:
    """Return whether the value that was saved with a formula cannot be taken for its result."""
    if calculation == Calculation.DONE:
        return saved.value is None and saved.data_type != "str"  # or else it gave empty text
    return calculation == Calculation.UNFINISHED or saved.value in _PLACEHOLDERS


def formula_text(formula: Any) -> str:
    """Return a plain or an array formula as it was typed. A data table's has no text."""
    return formula if isinstance(formula, str) else getattr(formula, "text", None) or "=TABLE()"
