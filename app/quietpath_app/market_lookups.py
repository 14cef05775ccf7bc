"""How a request finds the kept market that it names."""

from collections.abc import Sequence
from dataclasses import replace

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.limits import LIMITS
from quietpath.quotes.market_models import Json
from quietpath_workers.market_records import StoredMarket
from quietpath_workers.markets import MarketStore


class TooMuchOfMarketsError(QuietpathError):
    """It refuses a whole batch, which may then be sent in parts."""

    status = 413


class SingleLookup:
    """It reads only the request's own assets."""

    def __init__(self, store: MarketStore, owner: str) -> None:
        self._store, self._owner = store, owner

    def __call__(self, name: str, assets: Sequence[str] | None) -> Json:
        if market := self._read(name, assets):
            return market.document()
        message = f"is {name!a}, which is not among this key's markets; PUT /markets/{name} makes it"
        raise InvalidRequestError.at("market", message)

    def _read(self, name: str, assets: Sequence[str] | None) -> StoredMarket | None:
        return self._store.read(self._owner, name, assets)


class BatchLookup(SingleLookup):
    """It reads each market once and whole, so that all of a batch's requests see one version."""

    def __init__(self, store: MarketStore, owner: str) -> None:
        super().__init__(store, owner)
        self._markets: dict[str, StoredMarket | None] = {}
        self._bytes = 0

    def _read(self, name: str, assets: Sequence[str] | None) -> StoredMarket | None:
        if name not in self._markets:
            whole = self._markets[name] = super()._read(name, None)
            self._count(whole.size if whole else 0)
        if not (market := self._markets[name]):
            return None
        parts = market.parts if assets is None else market.parts.only(assets)
        self._count(replace(parts, assets={}).size)  # jobs share assets, but each has a copy of the rest
        return replace(market, parts=parts)

    def _count(self, size: int) -> None:
        self._bytes += size
        if self._bytes > LIMITS.batch_market_bytes:
            message = f"This batch takes more than the limit of {LIMITS.batch_market_bytes} bytes of markets"
            raise TooMuchOfMarketsError(f"{message}; send it in smaller parts.")
