"""A worst-of note, typed and as a script, for tests and benchmarks."""

from tests.support import black_scholes

NOTE_MODEL = black_scholes([100, 100, 100], 0.03, [0.2, 0.25, 0.3], correlation=0.5)
NOTE_PRICE, NOTE_PRICE_ERROR = 0.952064, 0.000005  # computed independently
NOTE_DELTAS = 0.087, 0.16, 0.23  # for a spot of 1, to two digits
NOTE = {
    "type": "autocallable",
    "maturity": 3,
    "observations": 12,
    "autocall": 1.0,
    "coupon": 0.02,
    "coupon_barrier": 0.7,
    "memory": True,
    "protection": 0.6,
}


def script(*events, maturity=1, **variables):
    """Each event is its times and its code."""
    events = [{"times": times, "code": code} for times, code in events]
    return {"type": "script", "maturity": maturity, "variables": variables, "events": events}


_OBSERVATION = """
worst = min(S / initial)
owed += 0.02
if worst >= 0.7:
    pay(owed)
    owed = 0
if worst >= 1:
    pay(1)
    stop()
"""
SCRIPTED_NOTE = script(
    (12, _OBSERVATION), (1, "pay(1 if worst >= 0.6 else worst)"), maturity=3, initial=[100, 100, 100], owed=0
)
