"""FX smiles by delta, from a table or from the Open Source Risk Engine's lines."""

import pytest

from quietpath import QuietpathError
from tests.book.support import as_csv
from tests.chain.support import read, surface_of

CONVENTIONS = {"delta": "1Y", "premium_adjusted": "no", "butterfly": "broker", "rate": 0.05}
SMILES = {"1M": (0.08, -0.002, 0.0015), "1Y": (0.09, -0.006, 0.003), "2Y": (0.095, -0.007, 0.004)}
POINTS = {"1M": 20, "1Y": 210.5, "2Y": 400}
MODEL = {
    "type": "local_volatility",
    "spot": 1.25,
    "rate": 0.05,
    "forwards": {"times": list(POINTS), "values": pytest.approx([1.252, 1.27105, 1.29])},
    "surface": {
        "kind": "delta",
        "times": list(SMILES),
        **dict(zip(("atm", "rr25", "bf25"), map(list, zip(*SMILES.values(), strict=True)), strict=True)),
        "delta": ["spot", "spot", "forward"],
        "premium_adjusted": False,
        "butterfly": "broker",
    },
}


def lines(pair="GBP/USD", spot=1.25):
    values = {f"FX/RATE/{pair}": spot, "MM/RATE/USD/0D/1D": 0.05}
    values |= {
        f"FXFWD/RATE/{pair}/{tenor}": each for tenor, each in (POINTS | {"ON": 0.7, "SN": 0.7}).items()
    }
    for tenor, smile in SMILES.items():
        names = (f"FX_OPTION/RATE_LNVOL/{pair}/{tenor}/{name}" for name in ("ATM", "25RR", "25BF"))
        values |= zip(names, smile, strict=True)
    return [["20270104", key, value] for key, value in sorted(values.items())]


def table(header, written):
    rows = (
        [tenor.replace("Y", " year"), *map(written, smile), POINTS[tenor]] for tenor, smile in SMILES.items()
    )
    return [["Spot: 1.25"], ["Tenor", *header, "Fwd points"], *rows]


@pytest.mark.parametrize(
    "file",
    [
        lines(),
        [["date", "key", "value"], *lines()],
        "# End of day\n" + as_csv(lines(), " "),
        table(["ATM", "RR25", "BF25"], str),
        table(["ATM vol", "25D RR", "25D Fly"], lambda each: f"{100 * each:g}"),
        table(["atm", "25 delta risk reversal", "25 delta butterfly"], lambda each: f"{each:.2%}"),
    ],
    ids=["lines", "under a header", "with spaces", "decimals", "in percent", "with signs"],
)
def test_each_form_gives_the_same_model(file):
    assert read(file, **CONVENTIONS)[0].request["model"] == MODEL


@pytest.mark.parametrize(
    ("file", "flags", "words"),
    [
        (lines(), {}, "For example: --delta spot-to-1Y --premium-adjusted no --butterfly broker --rate 5%$"),
        (lines(), CONVENTIONS | {"butterfly": None}, "For example: --butterfly broker$"),
        (lines("USD/KRW", 1300), CONVENTIONS, "Add --pip"),
        ([row for row in lines() if "FWD" not in row[1]], CONVENTIONS, "Add --dividend-yield"),
        (lines() + lines("USD/JPY", 150), CONVENTIONS, "quotes on GBPUSD and USDJPY; choose one"),
        (
            lines() + lines(spot=1.25)[-2:-1] + [[*lines()[-2][:2], 0.2]],
            CONVENTIONS,
            "differ on the ATM for 2Y",
        ),
        (
            table(["ATM (%)", "RR25", "BF25"], lambda each: 100 * each),
            CONVENTIONS,
            "could be in percent or in",
        ),
        (table(["ATM", "RR25", "Strangle"], str), CONVENTIONS, "needs a column BF25 beside it"),
    ],
    ids=range(8),
)
def test_nothing_is_guessed(file, flags, words):
    with pytest.raises(QuietpathError, match=words):
        read(file, **flags)


def test_the_yen_s_points_are_hundredths():
    chain, notes = read(lines() + lines("USD/JPY", 150), asset="USDJPY", **CONVENTIONS)
    assert chain.request["model"]["forwards"]["values"] == pytest.approx([150.2, 152.105, 154])
    assert "Points for ON and SN are a day's roll" in notes


def test_a_risk_reversal_goes_with_its_butterfly():
    chain, notes = read([row for row in lines() if not row[1].endswith("1Y/25BF")], **CONVENTIONS)
    assert (surface_of(chain)["rr25"], "the RR25 for 1Y was skipped" in notes) == (
        [-0.002, None, -0.007],
        True,
    )
