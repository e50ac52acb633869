"""Binomial numbers from a stream of uniform ones. A seed's paths rest on these very steps."""

from collections.abc import Callable

from splitlib.core.compiler import Value, Variable, trace as tr

MOST_TRIALS = 2.0**30
"""With more, the logarithms of the masses lose their digits."""
_SMALL = 10.0
"""The rejection method holds from this mean on."""

Uniform = Callable[[], Value]


def binomial(uniform: Uniform, n: Value, p: Value) -> Value:
    """Draw the successes in `n` trials. Both are doubles, and `n` is at most `MOST_TRIALS`."""
    flipped = p > 0.5
    rare, k = tr.larger(tr.select(flipped, 1.0 - p, p), 0.0), Variable(-1.0)
    tr.either(
        n * rare < _SMALL,
        lambda: _by_inversion(uniform, n, rare, k),
        lambda: _by_rejection(uniform, n, rare, k),
    )
    return tr.select(flipped, n - k, k)


def _by_inversion(uniform: Uniform, n: Value, p: Value, k: Variable) -> None:
    left, odds = Variable(uniform()), p / (1.0 - p)
    mass = Variable(tr.c_library("exp", n * tr.c_library("log1p", -p)))
    k.set(0.0)
    with tr.loop(lambda: (left > mass) & (mass > 1e-20) & (k < n)):
        left.set(left - mass)
        mass.set(mass * odds * (n - k) / (k + 1.0))
        k.set(k + 1.0)


def _by_rejection(uniform: Uniform, n: Value, p: Value, k: Variable) -> None:
    """Algorithm BTRS of Hörmann, J. Stat. Comput. Simul. 46 (1993), 101–110."""
    deviation = tr.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p

    def log_mass(x: Value) -> Value:
        ways = tr.c_library("lgamma", x + 1.0) + tr.c_library("lgamma", n - x + 1.0)
        return x * tr.c_library("log", p / (1.0 - p)) - ways

    with tr.loop(lambda: k < 0.0):
        u, v = uniform() - 0.5, uniform()
        margin = 0.5 - abs(u)
        proposal = tr.floor((2.0 * a / margin + b) * u + n * p + 0.5)
        with tr.when((proposal >= 0.0) & (proposal <= n)):
            k.set(proposal)
            with tr.when((margin < 0.07) | (v > 0.92 - 4.2 / b)):  # outside the sure region
                height = v * (2.83 + 5.1 / b) * deviation / (a / (margin * margin) + b)
                mode = tr.floor((n + 1.0) * p)
                accepted = tr.c_library("log", height) <= log_mass(proposal) - log_mass(mode)
                k.set(tr.select(accepted, proposal, -1.0))
