"""What is stored for markets. None of it expires, but for the memo of a change.

    qp:market:OWNER:NAME        hash: format, version, size and terms; asset:"NAME" for each asset, and
                                row:"NAME" for each row of correlations
    qp:markets:OWNER            sorted set of a key's markets, by version
    qp:markets-deleted:OWNER    the same of some that were deleted, so that no version of a name repeats
    qp:market-change:OWNER:KEY  the version that a change made, for its retries

Each part is JSON of its own, so a request parses only its own assets, and a tick writes only its own.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from quietpath.api.errors import QuietpathError

MARKET_FORMAT = 1

_HEAD = "format", "version", "size", "terms"
_ASSET, _ROW = "asset:", "row:"
LABEL_BYTES = 160  # for all that a whole market has beside its parts, such as its name and version


def market_key(owner: str, name: str) -> str:
    return f"qp:market:{owner}:{name}"


def fields_for(assets: Iterable[str]) -> list[str]:
    """Return the fields of the record that a trade on these assets needs."""
    return [*_HEAD, *(prefix + json.dumps(name) for name in assets for prefix in (_ASSET, _ROW))]


@dataclass(frozen=True)
class Parts:
    """A market, or some of its assets, as pieces of JSON."""

    terms: str = ""  # an object of all the other fields
    assets: dict[str, str] = field(default_factory=dict)
    rows: dict[str, str] = field(default_factory=dict)  # of correlations, if those are by pair

    @property
    def fields(self) -> dict[str, str]:
        groups = {_ASSET: self.assets, _ROW: self.rows}
        named = {
            prefix + json.dumps(name): text for prefix in groups for name, text in groups[prefix].items()
        }
        return {"terms": self.terms} | named if self.terms else {}

    @property
    def size(self) -> int:
        """Return at least the bytes that the parts take in a market's JSON."""
        return sum(len(name) + len(text) for name, text in self.fields.items())

    def only(self, assets: Iterable[str]) -> "Parts":
        names = list(assets)
        groups = ({name: each[name] for name in names if name in each} for each in (self.assets, self.rows))
        return Parts(self.terms, *groups)


@dataclass(frozen=True)
class StoredMarket:
    name: str
    version: int
    size: int  # of the whole, even if only some of its parts were read
    parts: Parts

    @classmethod
    def of(cls, name: str, record: Mapping[str, bytes]) -> Self:
        if int(record["format"]) > MARKET_FORMAT:
            raise from_a_later_release(name)

        def group(prefix: str) -> dict[str, str]:
            fields = sorted(each for each in record if each.startswith(prefix))
            return {json.loads(each.removeprefix(prefix)): record[each].decode() for each in fields}

        parts = Parts(record["terms"].decode(), group(_ASSET), group(_ROW))
        return cls(name, int(record["version"]), int(record["size"]), parts)

    def text(self) -> str:
        """Return the market as JSON, which is joined from its parts without parsing them."""

        def joined(group: dict[str, str]) -> str:
            return "{" + ",".join(f"{json.dumps(name)}:{text}" for name, text in group.items()) + "}"

        labels, parts = f'"name":{json.dumps(self.name)},"version":{self.version}', self.parts
        pairs = f',"correlation":{joined(parts.rows)}' if parts.rows else ""
        return f'{{{labels},{parts.terms[1:-1]},"assets":{joined(parts.assets)}{pairs}}}'

    def document(self) -> dict[str, Any]:
        return json.loads(self.text())


def from_a_later_release(name: str) -> QuietpathError:
    message = f"The market {name!a} was stored by a later release, in a format that this one cannot read."
    return QuietpathError(f"{message} Upgrade the API.", status=409)
