"""The `quietpath` command."""

import argparse
import datetime
import math
import os
import re
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from quietpath.api.calibration import PARAMETERS
from quietpath.api.errors import QuietpathError
from quietpath.api.spellings import canonical
from quietpath.api.time_text import read_date_or_timestamp
from quietpath_app.chain.tenors import read_tenor
from quietpath_app.machine import usable_cores, usable_memory

# Kubernetes gives a pod NAME_PORT=tcp://ADDRESS:PORT for each service, and so does a link of Docker's.
_SERVICE_LINK = re.compile(r"(tcp|udp|sctp)://\S+")


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number, {least} or more")
        return int(text)

    return whole_number


def _one_of(*names: str) -> Callable[[str], str]:
    def choice(text: str) -> str:
        if (name := canonical(text, names)) not in names:
            raise argparse.ArgumentTypeError(f"must be {' or '.join(names)}")
        return name

    return choice


def _day(text: str) -> str:
    try:
        day = datetime.date.today() if text.lower() == "today" else read_date_or_timestamp(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return day.isoformat()


def _number(text: str) -> float:
    """Return the number, or NaN if the text is none."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _positive(text: str) -> float:
    if not 0 < (number := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError("must be a number above 0, with a decimal point")
    return number


def _rate(text: str) -> float:
    rate = _number(f"{text[:-1].strip()}e-2" if text.endswith("%") else text)
    if not abs(rate) < 1:  # a larger one was typed in percent
        raise argparse.ArgumentTypeError("must be like 0.043 or 4.3%, and under 100%")
    return rate


def _delta(text: str) -> str:
    """Return `spot`, `forward`, or the last tenor whose delta is to the spot."""
    if text.lower() in ("spot", "forward"):
        return text.lower()
    last = re.fullmatch(r"spot[ -](?:up[ -])?to[ -](.+)", text, re.IGNORECASE)
    if not (tenor := last and read_tenor(last[1])):
        raise argparse.ArgumentTypeError(
            "must be spot, forward, or like spot-to-1Y, which is forward after that"
        )
    return tenor


def _prefix(text: str) -> str:
    prefix = f"/{text.strip('/')}".rstrip("/")
    if not re.fullmatch(r"(/[\w.~-]+)*", prefix, re.ASCII):
        raise argparse.ArgumentTypeError("must be a path of letters, digits and . _ ~ -, such as /pricing")
    return prefix


def _origins(text: str) -> list[str]:
    origins = [origin.rstrip("/").lower() for origin in text.replace(",", " ").split()]
    for origin in origins:
        if not re.fullmatch(r"\*|[a-z][a-z\d+.-]*://[^/*]+", origin):
            raise argparse.ArgumentTypeError(
                f"{origin} must be like https://desk.example.com, or be * for all"
            )
    return origins


def _hosts(text: str) -> list[str]:
    hosts = text.replace(",", " ").split()
    for host in hosts:
        if not re.fullmatch(r"\*|(\*\.)?[\w.:\[\]-]+", host, re.ASCII):
            raise argparse.ArgumentTypeError(
                f"{host} must be like pricing.example.com, *.example.com or 10.0.0.5, or be * for all"
            )
    return hosts


def _setting(variable: str) -> str:
    """Return the variable's value, unless it says where a service of that name is and so is no setting."""
    value = os.environ.get(variable, "")
    return "" if variable.endswith("_PORT") and _SERVICE_LINK.fullmatch(value) else value


def _flag(parser: argparse.ArgumentParser, name: str, help: str, default: Any = None, **options: Any) -> None:
    """A flag that is also a QUIETPATH_* variable. argparse checks a default given as text like any value."""
    variable = "QUIETPATH_" + name.upper().replace("-", "_")
    shown = "" if default is None else f" (default {default})"
    given = _setting(variable) or default
    parser.add_argument(f"--{name}", default=given, help=f"{help}{shown} [{variable}]", **options)


def _add_file_options(command: argparse.ArgumentParser) -> None:
    """Add the options of a command that reads a table, and may leave its work to a service."""
    command.add_argument("--sheet", help="the workbook's sheet, if not the first that has a header")
    _flag(
        command, "url", "a service to do the work, with the key in QUIETPATH_API_KEY; else this process does"
    )
    _flag(command, "format", "table, json or csv", "table", type=_one_of("table", "json", "csv"))
    _flag(command, "decimal", "point or comma, where the file leaves it open", type=_one_of("point", "comma"))
    orders = _one_of("dmy", "mdy", "ymd")
    _flag(command, "date-order", "dmy, mdy or ymd, where the dates leave it open", type=orders)
    _flag(command, "encoding", "the file's code page, if it is not Unicode or Windows-1252")


def _add_calibrate_options(calibrate: argparse.ArgumentParser) -> None:
    add = calibrate.add_argument
    add("file", help="option quotes in CSV or xlsx, or a JSON body of /calibrate; - for standard input")
    add(
        "--output", "-o", type=Path, help="a .json file for the market, or .csv or .xlsx for each quote's fit"
    )
    add("--model", type=_one_of(*PARAMETERS), help=f"{', '.join(PARAMETERS)}; the first is the default")
    add("--asset", help="the underlying's name; in a file with several, the one to fit")
    _add_file_options(calibrate)

    add = calibrate.add_argument_group("in place of what the file says or implies").add_argument
    add("--valuation-date", type=_day, help="YYYY-MM-DD or today")
    add("--spot", type=_positive, help="the underlying's price")
    add("--rate", type=_rate, help="continuous, as 0.043 or 4.3%%; in FX, the second currency's")
    add("--dividend-yield", type=_rate, help="in place of the forwards; in FX, the first currency's rate")
    add("--exercise", type=_one_of("european", "american"), help="european or american")

    add = calibrate.add_argument_group("the conventions of FX quotes by delta").add_argument
    add(
        "--delta", type=_delta, help="spot, forward, or spot-to-1Y for spot up to that tenor and then forward"
    )
    add("--premium-adjusted", type=_one_of("yes", "no"), help="yes if a delta includes the premium, or no")
    add("--butterfly", type=_one_of("broker", "smile"), help="broker if it prices a strangle, or smile")
    add("--pip", type=_positive, help="what one forward point is worth, such as 0.0001")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("quietpath", description="Option prices and Greeks by Monte Carlo.")
    parser.add_argument("--version", action="version", version=version("quietpath"))
    commands = parser.add_subparsers(dest="command", required=True)
    serve = commands.add_parser("serve", help="run the API and its workers")
    worker = commands.add_parser("worker", help="run workers alone, on the Redis of an API")
    price = commands.add_parser("price", help="price a JSON request, or a book in CSV or xlsx")
    _add_calibrate_options(commands.add_parser("calibrate", help="fit a model to a file of option quotes"))
    template = commands.add_parser("template", help="write a book to start from")

    name = template.add_mutually_exclusive_group()
    name.add_argument("file", nargs="?", help="a new .xlsx or .csv file; else CSV is printed")
    name.add_argument("--output", "-o", help="the same")

    price.add_argument("file", help="JSON, or a book with a trade on each row; - for standard input")
    price.add_argument(
        "--output",
        "-o",
        type=Path,
        help="an .xlsx, .csv or .json file for the results, saved as the book was",
    )
    price.add_argument(
        "--valuation-date", type=_day, help="YYYY-MM-DD or today, for the trades that give no valuation_date"
    )
    price.add_argument(
        "--market",
        metavar="FILE_OR_NAME",
        help="for the trades that name none: a JSON file, or with --url a market that the service keeps",
    )
    _add_file_options(price)

    _flag(serve, "host", "the address to listen on", "127.0.0.1")
    _flag(serve, "port", "the port to listen on", 8000, type=_at_least(0))
    kept = "where the embedded server keeps jobs and artifacts (default ~/.local/state/quietpath/PORT)"
    _flag(serve, "data-dir", kept, type=Path)
    # The other half is for the workers, and for the pages that the server copies as it rewrites its log.
    half_of_memory_mb = (usable_memory() >> 20) // 2
    _flag(serve, "store-mb", "the embedded server's most memory", half_of_memory_mb, type=_at_least(16))
    _flag(serve, "max-queue", "open jobs, past which new ones get a 429", 10_000, type=_at_least(1))
    switched_on = os.environ.get("QUIETPATH_ALLOW_UNAUTHENTICATED", "").lower() in ("1", "true", "yes")
    serve.add_argument(
        "--allow-unauthenticated",
        action="store_true",
        default=switched_on,
        help="listen beyond loopback without QUIETPATH_API_KEYS [QUIETPATH_ALLOW_UNAUTHENTICATED=1]",
    )
    names = "with no keys, the names besides loopback that it answers to, separated by commas"
    _flag(serve, "allowed-hosts", names, type=_hosts)
    _flag(serve, "root-path", "the path prefix that a proxy serves it under, such as /pricing", type=_prefix)
    _flag(serve, "cors-origins", "web origins whose pages may call it, separated by commas", type=_origins)
    scopes = _one_of("shared", "key")
    _flag(serve, "cache-scope", "key to keep artifacts apart by API key, or shared", "key", type=scopes)
    cores = usable_cores()
    for command, least in ((serve, 0), (worker, 1)):
        _flag(command, "workers", "worker processes, one a core", cores, type=_at_least(least))
        _flag(command, "redis-url", "a Redis 7 or Valkey server, in place of the embedded one")
        _flag(command, "cache-url", "a separate Redis for the artifact cache")
        _flag(command, "cache-mb", "the artifact cache's budget", 512, type=_at_least(0))
        _flag(command, "result-ttl", "seconds that an ended job is kept", 86_400, type=_at_least(1))
        style = "text" if sys.stderr.isatty() else "json"
        _flag(command, "log-format", "text (on a terminal) or json", style, type=_one_of("text", "json"))
    return parser


def main() -> None:
    options = _parser().parse_args()
    try:
        if options.command == "price":
            from quietpath_app.book.command import price_file

            sys.exit(price_file(options))
        if options.command == "calibrate":
            from quietpath_app.chain.command import calibrate_file

            sys.exit(calibrate_file(options))
        if options.command == "template":
            from quietpath_app.book.template import write_template

            sys.exit(write_template(options))
        from quietpath_app import serve  # each command imports only what it needs

        (serve.serve if options.command == "serve" else serve.work)(options)
    except QuietpathError as error:
        print(f"quietpath: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # as in `quietpath price book.csv | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
