"""What the command's options say of the market. Each outranks the file."""

from dataclasses import dataclass

from quietpath.api.errors import QuietpathError


@dataclass(frozen=True)
class Flags:
    spot: float | None = None
    rate: float | None = None
    dividend_yield: float | None = None
    exercise: str | None = None
    model: str | None = None
    asset: str | None = None
    delta: str | None = None  # spot, forward, or the last tenor of spot deltas
    premium_adjusted: str | None = None  # yes or no
    butterfly: str | None = None
    pip: float | None = None


def require(missing: dict[str, tuple[str, str]]) -> None:
    """Refuse once for all the options that are missing. Each has an example of its value, and its meaning."""
    if missing:
        meanings = "; ".join(f"--{name}, {meaning}" for name, (_, meaning) in missing.items())
        example = " ".join(f"--{name} {value}" for name, (value, _) in missing.items())
        raise QuietpathError(f"The file does not say enough. Add {meanings}. For example: {example}")
