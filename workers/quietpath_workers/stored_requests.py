"""A job's request, as it is kept for the workers and for GET /jobs/{id}/request.

Its market is written in. A chain of quotes is a thousand times the size of a trade, and a book has many
trades on each, so the assets are kept apart from the request, once for all of a key's jobs.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from quietpath.api.requests import Conventions
from quietpath.quotes.requests import Origin

_DIGEST_CHARACTERS = 32  # 128 bits, which never collide


@dataclass(frozen=True)
class StoredRequest:
    text: str  # in which a market's `assets` are only a list of names
    digests: list[str] = field(default_factory=list)  # of those assets, in order
    assets: dict[str, str] = field(default_factory=dict)  # their JSON, by digest

    @classmethod
    def of(cls, request: Conventions, origin: Origin) -> Self:
        """Return the request as it was written, but for its `reference`, which the job holds."""
        if not origin.written:
            return cls(request.model_dump_json(exclude_none=True, exclude={"reference"}))
        fields = {name: value for name, value in origin.written.items() if name != "reference"}
        if not origin.market:
            return cls(compact(fields))
        market = fields["market"]
        texts = [compact(asset) for asset in market["assets"].values()]
        digests = [hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_CHARACTERS] for text in texts]
        fields["market"] = market | {"assets": list(market["assets"])}
        return cls(compact(fields), digests, dict(zip(digests, texts, strict=True)))

    def share_assets(self, known: dict[str, str]) -> None:
        """Hold the `known` copy of each asset, so that a batch has only one in memory."""
        self.assets.update({digest: known.setdefault(digest, text) for digest, text in self.assets.items()})


def restored(text: bytes, assets: Sequence[bytes]) -> dict[str, Any]:
    """Return a stored request with the assets of its market written in again."""
    request = json.loads(text)
    if market := request.get("market"):
        market["assets"] = dict(zip(market["assets"], map(json.loads, assets), strict=True))
    return request


def compact(data: Any) -> str:
    """Return JSON with no spaces. It is ASCII, so its length is its size in bytes."""
    return json.dumps(data, separators=(",", ":"))
