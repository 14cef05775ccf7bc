"""Measuring JSON before it is parsed, since parsing can take fifty times the memory of the text."""

import json
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.limits import LIMITS
from quietpath.api.parsing import load_json, not_json, printable, too_deep

_CHUNK = 1 << 18  # bytes that are outlined at a time
_QUOTE, _COMMA = b'",'
_STEPS = np.zeros(256, np.int8)  # by how much each byte changes the depth
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
_ITEM_DEPTH = 2  # of the commas between a batch's requests


def as_utf8(body: bytes) -> bytes:
    if (encoding := json.detect_encoding(body)) == "utf-8":
        return body
    try:
        return body.decode(encoding, "surrogatepass").encode("utf-8", "surrogatepass")
    except ValueError as error:
        raise not_json(error) from None


def too_large(limit: int, what: str = "The body") -> QuietpathError:
    return QuietpathError(f"{what} is larger than the limit of {limit} bytes.", status=413)


def _outline(text: bytes) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """For each chunk: its offset, its bytes with strings blanked, their steps, and the depth after each."""
    unescaped = np.frombuffer(text.replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)
    in_string, depth = False, 0
    for offset in range(0, unescaped.size, _CHUNK):
        chunk = unescaped[offset : offset + _CHUNK]
        quoted = np.logical_xor.accumulate(chunk == _QUOTE) ^ in_string
        marks = chunk * ~quoted
        steps = _STEPS.take(marks)
        depths = np.cumsum(steps, dtype=np.int32) + depth
        in_string, depth = quoted[-1], int(depths[-1])
        yield offset, marks, steps, depths


def load_request(text: bytes) -> Any:
    """One request, whether it came alone or in a batch."""
    if len(text) > LIMITS.body_bytes:
        raise too_large(LIMITS.body_bytes, "The request")
    return _load(text, LIMITS.lists_and_objects)


def load_market(text: bytes) -> Any:
    """Parse a market or a patch, which may hold many chains and so has a limit of its own."""
    return _load(text, LIMITS.market_lists_and_objects)


def _load(text: bytes, most_containers: int) -> Any:
    if text.count(b"[") + text.count(b"{") > LIMITS.nesting:
        containers = 0
        for _, _, steps, depths in _outline(text):
            containers += int(np.count_nonzero(steps > 0))
            if depths.max() > LIMITS.nesting:
                raise too_deep()
            if containers > most_containers:
                raise InvalidRequestError(f"It has more than {most_containers} lists and objects.")
    return load_json(text)


def batch_items(text: bytes) -> list[slice]:
    """Where each request lies in the body of a batch."""
    not_a_list = InvalidRequestError.at(
        "requests", f"must be a list of 1 to {LIMITS.batch_requests} requests"
    )
    edges: list[int] = []  # the brackets of the first inner list, and the commas between them
    is_closed = False
    for offset, marks, steps, depths in _outline(text):
        opens_or_parts = (depths == _ITEM_DEPTH) & ((steps > 0) | (marks == _COMMA))
        closes = np.flatnonzero((depths == _ITEM_DEPTH - 1) & (steps < 0))[:1]
        is_closed, end = bool(closes.size), closes[0] if closes.size else None
        edges += (offset + np.append(np.flatnonzero(opens_or_parts[:end]), closes)).tolist()
        if len(edges) > LIMITS.batch_requests + 1:
            raise not_a_list
        if is_closed:
            break
    if edges and not is_closed:
        raise not_json("a bracket is left open")

    envelope = load_request(text[: edges[0] + 1] + text[edges[-1] :] if edges else text)
    if not isinstance(envelope, dict) or not isinstance(envelope.get("requests"), list):
        raise not_a_list
    for name in envelope.keys() - {"requests"}:
        raise InvalidRequestError.at(printable(name), "is not a known field; a batch has only requests")
    items = [slice(start + 1, stop) for start, stop in pairwise(edges)]
    if len(items) == 1 and not text[items[0]].strip():
        raise not_a_list
    return items
