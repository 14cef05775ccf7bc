"""Random, well-formed scripts. Each variable keeps one shape: a, b and c are numbers, u and v vectors."""

import random

from tests.scripts.support import event, script

TIMES = [-0.25, 0, 0.25, 0.5, 0.75, 1, 1.5]
CONSTANTS = ["0", "1", "2", "0.5", "0.75", "1.25", "3", "-1"]
ORDERS = ["<", "<=", ">", ">="]
RATE = 0.04

_WORDS = r"""
S t x a u pay stop holder_may_stop issuer_may_stop min max sum mean abs exp log sqrt at at= if
elif else and or not in is lambda for def class None True ... yield await match case
( ) [ ] { } , : ; . = += **= := == != < >= + - * / // % ** @ ~ << -> # \ ' " ''' f' b'
0 1 -1 0.5 1e308 1e999 1e-320 1j 0x 1_ 007 '1M' '2027-01-05' '9999-99-99' '\ud800' '\N{'
"""
TOKENS = [  # for text that is not well formed
    *_WORDS.split(),
    *("\n", "\n    ", "\n\t", "\r\n", "9" * 400),
    *"\r\f\0\ud800\ufeff\u2028\u202e\xa0\x85é\uff33\u2212\u0661\u00b2\U0001f4b0",
]


class Generator:
    """`risk` is how often an expression is one that fails on some paths."""

    def __init__(self, seed, risk):
        self.random, self.risk = random.Random(seed), risk
        self.assets = self.pick(1, 1, 2, 3)

    def pick(self, *choices):
        return self.random.choice(choices)

    def fill(self, depth, *forms):
        """One of the forms, with a number for each N, a vector for each V, a condition for each C, a level of
        the spots for each L, a threshold near it for each K, and an inequality for each O."""
        parts = {
            "N": lambda: self.number(depth - 1),
            "V": lambda: self.vector(depth - 1),
            "C": lambda: self.condition(depth - 1),
            "L": self.level,
            "K": lambda: f"{self.random.uniform(0.8, 1.2):.5f}",
            "O": lambda: self.pick(*ORDERS),
        }
        return "".join(parts[each]() if each in parts else each for each in self.pick(*forms))

    def level(self):
        if self.assets == 1:
            return self.pick("(S / 100)", "(0.01 * S)", "(S[0] / 100)", "(max(S) / 100)")
        asset = self.random.randrange(-self.assets, self.assets)
        return self.pick(f"(S[{asset}] / 100)", "min(S / 100)", "max(S / start)", "(mean(S) / 100)")

    def number(self, depth):
        if self.random.random() < self.risk:
            failing = "log(L - K)", "sqrt(K - L)", "(N / (C))", "exp(1000 * (C))", "((L - K) ** 0.5)"
            return self.fill(1, *failing, "(1 / 0)", "(N % (t - 0.5))", "((C) * 1e200 * 1e200)")
        if depth <= 0:
            return self.pick(self.level(), self.level(), "a", "b", "t", "k", self.pick(*CONSTANTS))
        return self.fill(
            depth,
            *("(N + N)", "(N - N)", "(N * N)", "(N / (1 + abs(N)))", "(-N)", "(+N)", "N", "L"),
            *("min(N, N)", "max(N, N, N)", "sum(N, N)", "mean(N, N)", "max([N, N])", "abs(N)"),
            *("min(V)", "max(V)", "sum(V)", "mean(V)", "V[0]", "V[-1]"),
            *("exp(-L * K)", "log(K + abs(N))", "sqrt(L)", "(L ** K)", "((L - K) ** 2)", "((L - K) ** 3)"),
            *("((L - K) // 0.125)", "((L - K) % 0.25)", "(L % -0.25)", "(t % 0.5)"),
            *("(N if C else N)", "(C)", "(C and N)", "(C or N)"),
            *("(log(L - 1) if min(S) > 100 else N)", "(max(S) < 110 and sqrt(1.1 - L))"),
        )

    def vector(self, depth):
        if depth <= 0:
            return self.pick("(S / 100)", "(S / start)", "u", "v")
        listed = f"[{', '.join('N' * self.assets)}]" if self.assets > 1 else "V"
        return self.fill(
            depth,
            *("(V + V)", "(V * N)", "(N - V)", "(V / (1 + abs(V)))", "max(V, N)", "min(V, V)", "mean(V, V)"),
            *("(-V)", "(V O K)", "(0.9 < V <= K)", "(V if C else V)", "sqrt(K + abs(V))", listed),
        )

    def condition(self, depth):
        """Each has a threshold of its own, so that none is a tie that rounding would decide."""
        simple = "L O K", "L O K", "K O L", "t O 0.5", "t == 1", "t != 0.25", "N O K"
        compound = (
            "(C and C)",
            "(C or C)",
            "(C and C or C)",
            "(not C)",
            "K O L O K",
            "K < L < N + K",
            "L - K O N",
        )
        return self.fill(depth, *simple, *(compound if depth > 0 else ()))

    def block(self, depth, may_stop):
        lines = []
        for _ in range(self.pick(1, 2, 2, 3)):
            if depth and self.random.random() < 0.45:
                lines += self.branches(depth - 1)
            else:
                lines += self.fill(
                    self.pick(1, 2, 3),
                    *("a = N", "b = N", "a += N", "b -= N", "a *= L", "b /= L", "a = b = N", "pass"),
                    *("u = V", "v += V", "u *= L", "c = a\na = b\nb = c", "c = N\npay(c)"),
                    *("pay(N)", "pay(N)", "pay(N)", "pay(N, at=t + 0.125)", "pay(N, at=2)", "pay(N, at=t)"),
                ).split("\n")
        return lines + ["stop()"] * (may_stop and self.random.random() < 0.3)

    def branches(self, depth):
        """One arm at least goes on, since code that can never run is refused."""
        heads = [f"{word} {self.condition(2)}:" for word in ["if", *["elif"] * self.pick(0, 0, 1, 2)]]
        heads += ["else:"] * self.pick(0, 1)
        goes_on = self.random.randrange(len(heads)) if heads[-1] == "else:" else None
        lines = []
        for arm, head in enumerate(heads):
            lines += [head, *(f"    {line}" for line in self.block(depth, arm != goes_on))]
        return lines

    def random_event(self):
        """Return an event. One in the past leaves nothing to pay, since its amount would not be known."""
        lines, times = self.block(2, False), sorted(self.random.sample(TIMES, self.pick(1, 2, 4)))
        if any("at=2" in line for line in lines):
            times = [time for time in times if time >= 0] or [0]
        return event(lines, *times)

    def request(self):
        def each_asset(*numbers):
            return list(numbers[: self.assets]) if self.assets > 1 else numbers[0]

        events = [self.random_event() for _ in range(self.pick(1, 2, 3))]
        events.append(event("pay(a - b + sum(u) + mean(v) + min(S) / 100)", 1.5))
        variables = {"a": 0.0, "b": 1.0, "k": 0.625, "start": each_asset(100.0, 100.0, 100.0)}
        variables |= {"u": each_asset(1.0, 2.0, 0.5), "v": each_asset(0.0, -1.0, 0.25)}
        return script(*events, assets=self.assets, variables=variables, rate=RATE)


def random_script(seed, risk=0.0):
    return Generator(seed, risk).request()
