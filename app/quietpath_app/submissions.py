"""From the body of a POST to what is stored: new jobs, refusals, and a fingerprint for retries."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from quietpath.api.errors import QuietpathError
from quietpath.api.limits import LIMITS
from quietpath.api.parsing import kind_of, not_json
from quietpath.planning.admission import admitted_trade
from quietpath.quotes.on_a_market import Lookup, no_kept_markets
from quietpath_app.json_outline import as_utf8, batch_items, load_request
from quietpath_app.market_lookups import TooMuchOfMarketsError
from quietpath_workers.jobs import Refused
from quietpath_workers.records import NewJob

Admit = Callable[[Any, Lookup], NewJob]

# Of computing, on a batch's refusals: in all, and more for each. An ordinary mistake takes less.
_REFUSING_SECONDS, _SECONDS_PER_REFUSAL = 0.25, 0.0005


@dataclass(frozen=True)
class Submission:
    items: list[NewJob | Refused]
    fingerprint: str  # the same however the JSON is laid out; empty unless it was asked for
    refusal: QuietpathError | None = None  # on a kept market, which may have changed since an earlier try


def _canonical(data: Any) -> bytes:
    return json.dumps(data, sort_keys=True).encode()


def fingerprint_of(route: str, data: Any) -> str:
    return hashlib.sha256(_canonical([route, data])).hexdigest()


def _names_a_market(data: Any) -> bool:
    return isinstance(data, dict) and isinstance(data.get("market"), str)


def read_single(body: bytes, route: str, admit: Admit, fingerprint: bool, lookup: Lookup) -> Submission:
    data = load_request(as_utf8(body))
    try:
        job = admit(data, lookup)
    except QuietpathError as refusal:
        if fingerprint and _names_a_market(data):
            return Submission([], fingerprint_of(route, data), refusal)
        raise
    return Submission([job], fingerprint_of(route, data) if fingerprint else "")


def read_batch(body: bytes, fingerprint: bool, lookup: Lookup = no_kept_markets) -> Submission:
    """One item is parsed at a time, so a batch needs no more memory than its text and a single request."""
    text = as_utf8(body)
    items: list[NewJob | Refused] = []
    digest = hashlib.sha256(b'["/batch", {"requests": [')  # as `_canonical` would write the whole
    assets: dict[str, str] = {}
    places, seconds_left = batch_items(text), _REFUSING_SECONDS
    for index, place in enumerate(places):
        began, data, canonical = time.thread_time(), None, text[place].strip()
        try:
            data = load_request(canonical)
            canonical = _canonical(data) if fingerprint else b""
            job = NewJob.of(admitted_trade(data, kind_of(data), lookup))
            job.request.share_assets(assets)
            items.append(job)
        except TooMuchOfMarketsError:
            raise
        except QuietpathError as refusal:
            if refusal.status == 400:
                raise not_json(f"requests.{index}{refusal.detail.partition('JSON')[2].rstrip('.')}") from None
            items.append(_refused(refusal, data))
            if not _names_a_market(data):  # whose chains make even an ordinary mistake slow to find
                seconds_left += _SECONDS_PER_REFUSAL - (time.thread_time() - began)
            if seconds_left < 0 and index + 1 < len(places):
                message = "Too much of this batch is invalid; send it in smaller parts."
                raise QuietpathError(f"{message} requests.{index}: {refusal.detail}", status=413) from None
        digest.update(b", " * bool(index) + canonical)
    digest.update(b"]}]")
    return Submission(items, digest.hexdigest() if fingerprint else "")


def _refused(refusal: QuietpathError, data: Any) -> Refused:
    job: Refused = {"status": "failed", "error": refusal.document().model_dump()}
    reference = data.get("reference") if isinstance(data, dict) else None
    if isinstance(reference, str) and len(reference) <= LIMITS.reference_characters:
        job["reference"] = reference.encode("utf-8", "replace").decode()
    return job
