"""POST /book: a spreadsheet in, and its prices out. Its trades are queued as one batch."""

import datetime
import json
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.limits import LIMITS
from quietpath.api.parsing import too_deep
from quietpath.api.results import Estimate, Job, Reply
from quietpath_app.access import Calling
from quietpath_app.bodies import read_bytes
from quietpath_app.book import workbooks, writing
from quietpath_app.book.reading import Settings, read_book
from quietpath_app.book.results import BookTotal, PricedBook
from quietpath_app.book.sheets import Room
from quietpath_app.book.trades import Book
from quietpath_app.intake import Intake, RetryKey, Wait, status_and_headers
from quietpath_app.schema import problems
from quietpath_app.submissions import read_batch
from quietpath_workers.jobs import Receipt

# None of these is a type that another site's form could send without asking first.
_MEDIA_TYPES = ("application/octet-stream", "text/csv", workbooks.MEDIA_TYPE)
_ROOM = Room(LIMITS.book_unpacked_bytes, LIMITS.book_cells, LIMITS.batch_requests)
_A_FILE = {"schema": {"type": "string", "format": "binary"}}

Decimal = Annotated[
    Literal["point", "comma"] | None, Query(description="The decimal mark, where the file leaves it open.")
]
DateOrder = Annotated[
    Literal["dmy", "mdy", "ymd"] | None,
    Query(description="The order of day, month and year, where the dates leave it open."),
]
Today = Annotated[datetime.date | None, Query(description="For the trades that give no valuation date.")]
Encoding = Annotated[
    str | None, Query(pattern=r"^[\w-]{1,40}$", description="The code page, if not Unicode or Windows-1252.")
]
SheetName = Annotated[
    str | None,
    Query(max_length=100, description="The workbook's sheet, if not the first with a book's header."),
]
Download = Annotated[bool, Query(description="Whether to answer with a file of the kind that was sent.")]


class BookTrade(Reply):
    """One row of a book."""

    id: str
    """Its own, or its place among the trades, from 1."""
    line: int | None = None
    """The line or row of the file on which it stands."""
    quantity: float | None = None
    """Negative if sold, and times any multiplier."""
    carried: dict[str, str]
    """Its cells in the columns that are not Quietpath's."""
    value: Estimate | None = None
    """Its quantity times its price."""
    messages: list[str]
    """Why it has no price, with the place in the file; or else its warnings."""
    job: Job
    """As it stands."""


class BookReply(Reply):
    """A book with its prices so far."""

    id: str | None = None
    """Of its batch, for /batches/{id}. Absent if no row could be read."""
    notes: list[str]
    """Sentences on how the file was read."""
    carried: list[str]
    """The names of the columns that are not Quietpath's."""
    trades: list[BookTrade]
    """In the order of the file."""
    totals: list[BookTotal]
    """One for each currency, if the book has quantities."""


def _read(data: bytes, settings: Settings) -> tuple[Book, bytes | None]:
    """The book, and the body of its batch."""
    try:
        book = read_book(data, settings, _ROOM)
    except QuietpathError as error:
        raise InvalidRequestError(error.detail, errors=error.errors) from None
    requests = [trade.request for trade in book.trades if not trade.faults]
    try:
        return book, json.dumps({"requests": requests}).encode() if requests else None
    except RecursionError:
        raise too_deep() from None


def _as_reply(priced: PricedBook, batch: str | None) -> str:
    trades = [
        BookTrade(
            id=row.trade.id,
            line=row.trade.line,
            quantity=row.trade.quantity,
            carried={name: cell.text for name, cell in row.trade.carried.items()},
            value=row.value,
            messages=priced.complaints(row) or row.warnings,
            job=row.job,
        )
        for row in priced.rows
    ]
    book = priced.book
    return BookReply(
        id=batch, notes=book.notes, carried=book.carried, trades=trades, totals=priced.totals
    ).to_json()


def _as_file(priced: PricedBook) -> tuple[bytes, str, str]:
    """With its media type and its suffix."""
    sheet = priced.book.sheet
    if sheet is None:
        return writing.as_json(priced).encode(), "application/octet-stream", "json"
    if sheet.form is None:
        return writing.as_workbook(priced), workbooks.MEDIA_TYPE, "xlsx"
    return writing.as_csv_file(priced), "text/csv", "csv"


def book_routes(intake: Intake) -> APIRouter:
    router = APIRouter(tags=["jobs"])
    files = dict.fromkeys(_MEDIA_TYPES, _A_FILE)
    responses: dict[int | str, dict[str, Any]] = {
        200: {"content": files},
        202: {
            "model": BookReply,
            "description": "Not ended yet: send it again under the same Idempotency-Key.",
        },
    }

    @router.post(
        "/book",
        response_model=BookReply,
        responses=responses | problems(400, 409, 413, 415, 422, 429, 503),
        openapi_extra={"requestBody": {"required": True, "content": {_MEDIA_TYPES[0]: _A_FILE}}},
    )
    async def book(
        http: Request,
        caller: Calling,
        wait: Wait = 10,
        key: RetryKey = None,
        decimal: Decimal = None,
        date_order: DateOrder = None,
        valuation_date: Today = None,
        encoding: Encoding = None,
        sheet: SheetName = None,
        download: Download = False,
    ) -> Response:
        """Price a CSV file or an xlsx workbook that has a trade on each row. The body is the file itself."""
        data = await read_bytes(http, LIMITS.body_bytes, _MEDIA_TYPES)
        settings = Settings(
            decimal, date_order, valuation_date.isoformat() if valuation_date else None, encoding, sheet
        )
        # A small file may unpack to a large one.
        read, batch = await intake.in_thread(lambda: _read(data, settings), caller, is_large=True)
        if download and read.sheet and not read.sheet.form:
            await intake.in_thread(lambda: writing.check_fits_a_workbook(read), caller, is_large=True)
        receipt = await intake.accept(batch, read_batch, caller, key, is_batch=True) if batch else Receipt([])
        http.state.logged = {"batch_id": receipt.batch, "job_ids": receipt.ids}
        shown = await intake.outcome(receipt, caller, wait)
        status, headers = status_and_headers(http, shown, f"/batches/{receipt.batch}")

        def answer() -> Response:
            priced = PricedBook(read, map(Job.model_validate, shown))
            if not download or status != 200:  # a file with prices missing could pass for the whole
                return Response(_as_reply(priced, receipt.batch), status, headers, "application/json")
            file, media_type, suffix = _as_file(priced)
            saving = {
                "Content-Type": media_type,
                "Content-Disposition": f'attachment; filename="priced.{suffix}"',
            }
            return Response(file, headers=saving)

        return await intake.in_thread(answer, caller, is_large=False)

    return router
