"""The exception tree. Each error knows its HTTP status and its problem document."""

from collections.abc import Iterable
from http import HTTPStatus

from quietpath.api.results import FieldError, ProblemDocument


class QuietpathError(Exception):
    """Anything that Quietpath refuses or fails to do. `errors` names the fields at fault, if any."""

    status = 500

    def __init__(self, detail: str, *, status: int | None = None, errors: Iterable[FieldError] = ()) -> None:
        super().__init__(detail)
        self.detail = detail
        self.status = status or self.status
        self.errors = list(errors)

    def document(self) -> ProblemDocument:
        title = HTTPStatus(self.status).phrase
        return ProblemDocument(
            title=title, status=self.status, detail=self.detail, errors=self.errors or None
        )


class InvalidRequestError(QuietpathError):
    """The request is malformed, unsupported or past a limit."""

    status = 422

    @classmethod
    def of(cls, errors: list[FieldError]) -> "InvalidRequestError":
        detail = "; ".join(f"{error.field or 'request'}: {error.message}" for error in errors)
        return cls(detail, errors=errors)

    @classmethod
    def at(cls, field: str, message: str) -> "InvalidRequestError":
        return cls.of([FieldError(field=field, message=message)])
