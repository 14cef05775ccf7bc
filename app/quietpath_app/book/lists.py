"""Splitting a cell into a list's entries, where a comma or a space may also be part of a number."""

import re
from itertools import pairwise
from typing import NamedTuple

_LEADING_GROUP = re.compile(r"[1-9]\d{0,2}")  # the 1 of 1,250.5
_FURTHER_GROUP = re.compile(r"\d{3}([.,]\d+)?")  # and its 250.5
_WITH_THOUSANDS = re.compile(r"[$€£¥]?[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_UNLIKE = 10  # times; neighbours that differ by more are more likely to be one number
_ADVICE = "separate its entries with ;"


class Entries(NamedTuple):
    texts: list[str]
    mark: str | None  # their decimal mark
    is_doubtful: bool = False  # whether the separators could also be thousands marks, though it is unlikely


def _size(entry: str) -> float:
    return float(entry.lstrip("+-$€£¥").replace(",", "."))


def _could_join(first: str, second: str) -> bool:
    return bool(_LEADING_GROUP.fullmatch(first.lstrip("+-$€£¥")) and _FURTHER_GROUP.fullmatch(second))


def _seem_joined(first: str, second: str) -> bool:
    if not _could_join(first, second):
        return False
    return second.startswith("0") or _size(second) > _UNLIKE * _size(first)


def is_one_large_number(text: str) -> bool:
    """As 4,250 is; while 100,105 might as well be two."""
    return any(_seem_joined(*pair) for pair in pairwise(re.split("[, ]", text)))


def _joined(entries: list[str]) -> list[str]:
    """As they would be if the likely separators were thousands marks."""
    numbers = entries[:1]
    for earlier, entry in pairwise(entries):
        if _seem_joined(earlier, entry) or re.fullmatch(r"0\d\d([.,]\d+)?", entry):
            numbers[-1] += entry
        else:
            numbers.append(entry)
    return numbers


def _are_alike(numbers: list[str]) -> bool:
    try:
        sizes = [abs(_size(number)) for number in numbers]
    except ValueError:
        return False
    return max(sizes) <= _UNLIKE * min(sizes)


def _at_bare_separators(text: str, separator: str, mark: str | None, needs_several: bool) -> Entries:
    entries = [entry.strip() for entry in text.split(separator)]
    has_no_thousands_marks = re.search(r"(^|[, ])\d{4}", text)
    if has_no_thousands_marks or (separator == "," and not re.search(r"\d,\d", text)):
        return Entries(entries, mark)
    if (joined := _joined(entries)) == entries:
        pairs = list(zip(entries[::2], entries[1::2], strict=False))
        could_all_join = all(_could_join(*pair) and len(pair[0]) < 3 for pair in pairs)
        return Entries(entries, mark, is_doubtful=could_all_join and 2 * len(pairs) == len(entries) > 2)
    has_leading_zero = any(re.match(r"0\d", entry) for entry in entries)
    if has_leading_zero or (_are_alike(joined) and (len(joined) > 1 or not needs_several)):
        name = "commas" if separator == "," else "spaces"
        raise ValueError(f"the {name} in '{text}' could be thousands marks; {_ADVICE}")
    return Entries(entries, mark, is_doubtful=True)


def split_list(text: str, mark: str | None, needs_several: bool) -> Entries:
    """Of a list without its brackets. Raises ValueError."""
    if not text:
        return Entries([], mark)
    if re.search("[;|]", text):
        return Entries([entry.strip() for entry in re.split("[;|]", text)], mark)
    if "," not in text:
        is_one_date = re.search(r":|\b[A-Za-z]{3,9}\b(?<!null)", text)
        return Entries([text], mark) if is_one_date else _at_bare_separators(text, " ", mark, needs_several)

    if mark == "," and re.search(r"\d,\d", text):
        raise ValueError(f"the commas in '{text}' could be decimal; {_ADVICE}")
    if mark == "," and re.search(r"(?<![\d.])[1-9]\d{0,2}\.\d{3}(?!\d)", text):
        raise ValueError(f"the points in '{text}' could be thousands marks; {_ADVICE}")
    spaced = re.split(", " if ", " in text else " ", text)
    with_commas = [entry for entry in spaced if "," in entry]
    if len(spaced) > 1 and with_commas and all(map(_WITH_THOUSANDS.fullmatch, with_commas)):
        return Entries(spaced, ".", is_doubtful=not all(map(is_one_large_number, with_commas)))
    return _at_bare_separators(text, ",", ".", needs_several)
