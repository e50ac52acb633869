"""Assumptions 2.1 and 3.1 of the paper, decided for a model and a split.

With ‖x‖ = l·x for weights l ≥ 1, and ν for a reaction's change, they ask that at all counts

    (i)    Σ (l·ν) w(x) ≤ A + α‖x‖,
    (ii)   Σ (l·ν)² w(x)/2 ≤ B + β₁‖x‖ + β₂‖x‖²,
    (iii)  |w(x) − w(y)| ≤ L(P) |x − y| wherever ‖x‖ and ‖y‖ are at most P,

for each group, with one l for both.
"""

import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import sympy

from splitlib.core.checks import listed, real
from splitlib.core.methods import Split, check_method, require_jumps, written_out
from splitlib.core.network import TIME, Initial, Model, Parameters, check_model, overrides
from splitlib.core.output import Table
from splitlib.core.theory.growth import Growth, Terms, falling, growth
from splitlib.core.theory.weights import Growths, Weights, find_conflict, find_weights

_TAME = (
    "In each group alone, the mean and the variance of the counts grow at most exponentially, by "
    "the paper's conditions."
)


@dataclass(frozen=True)
class Part:
    """The findings for the whole model or for one group. The constants hold for `weights`."""

    satisfied: bool | None
    drift: Any
    """The drift of ‖x‖² as a sympy expression, with all weights 1 if there are no `weights`.
    None unless the propensities are polynomials, or if it has thousands of terms."""
    explosive: bool | None
    """Whether that drift outgrows ‖x‖², which is how a second moment comes to explode."""
    weights: Mapping[str, float] | None = None
    A: float | None = None
    alpha: float | None = None
    B: float | None = None
    beta1: float | None = None
    beta2: float | None = None
    fails: str = ""
    """The condition that fails."""
    reactions: tuple[str, ...] = ()
    """The reactions that break it, or that leave it undecided."""


@dataclass(frozen=True, repr=False)
class Report:
    """What `check_split` found. `satisfied` is True, False, or None where undecided."""

    satisfied: bool | None
    whole: Part
    first: Part
    second: Part
    groups: tuple[Part, ...]
    """The findings for each group in turn, of which there may be more than two."""
    summary: str
    _growths: Growths = field(compare=False)

    @property
    def weights(self) -> Mapping[str, float] | None:
        """The common weight vector l, if there is one."""
        return self.whole.weights if self.satisfied else None

    @property
    def in_words(self) -> str:
        """The verdict, for a reader who does not know the paper."""
        if self.satisfied and len(self.groups) > 2:
            return f"{_TAME} The paper proves convergence from that for two groups."
        if self.satisfied:
            return (
                f"{_TAME} The Lie and Strang splits are therefore proved to approach the exact "
                "process as the step shrinks."
            )
        if self.satisfied is None:
            return (
                "The paper's conditions could not be decided for this model, so the measured "
                "errors are the only guide."
            )
        return (
            "The model does not meet the paper's conditions. That does not mean that the split is "
            "wrong, but nothing proves it right, so the measured errors are the only guide."
        )

    def lipschitz(self, radius: float) -> dict[str, float | None]:
        """Return L(P) at P = `radius` for each reaction, or None where no bound was found."""
        radius = real(radius, "radius", least=0)
        return {r: g.lipschitz(radius) for r, g in self._growths.items()}

    def table(self) -> Table:
        parts = self.whole, *self.groups
        verdict = {True: "hold", False: "{} fails", None: "undecided"}
        outgrows = {True: "yes", False: "no", None: "undecided"}
        rows = [("conditions", *(verdict[p.satisfied].format(p.fails) for p in parts))]
        if any(p.reactions for p in parts):
            rows.append(("because of", *(listed(p.reactions) for p in parts)))
        if any(p.satisfied for p in parts):
            rows.append(("weights l", *(_weights_text(p.weights) for p in parts)))
            labels = {"A": "A", "alpha": "α", "B": "B", "beta1": "β₁", "beta2": "β₂"}
            for name, label in labels.items():
                values = (f"{getattr(p, name):.6g}" if p.satisfied else "" for p in parts)
                rows.append((label, *values))
        rows.append(("drift of ‖x‖²", *(_drift_text(p.drift) for p in parts)))
        rows.append(("it outgrows ‖x‖²", *(outgrows[p.explosive] for p in parts)))
        bounds = [
            f"{r}: {'?' if L is None else f'{L:.4g}'}" for r, L in self.lipschitz(100).items()
        ]
        note = (
            f"Local Lipschitz bounds L(100): {listed(bounds)}.\n"
            + "A ? marks a propensity that may be negative or has no polynomial bound.\n"
            * ("?" in str(bounds))
            + "The conditions are sufficient, not necessary: a split that fails them may converge."
        )
        later = (f"group {g}" for g in range(3, len(parts)))
        header = "", "whole model", "first group", "second group", *later
        return Table(header, rows, self.summary, note)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def check_split(
    model: Model, method: Split, *, parameters: Parameters = None, initial: Initial = None
) -> Report:
    """Decide whether the paper's convergence theorem covers a split.

    Polynomial propensities are decided, and so are ratios such as Hill functions that a
    polynomial bounds. A verdict of True or False is proved in exact arithmetic; all else is
    None. The conditions concern all counts, whether or not the model can reach them.
    """
    require_jumps(method, "check_split", "the paper's theorems are for Lie and Strang")
    model = check_model(model).with_values(overrides(model, parameters, initial))
    model.refuse_odes("check_split")
    model, split = written_out(model.with_fixed_products(), method)
    model.refuse_tables_and_draws("check_split")
    groups = check_method(split, model).groups(model)
    unsteady = {TIME.value, *model.variables}
    growths = {
        name: Growth() if unsteady & set(r.propensity.names()) else growth(r, model.parameters)
        for name, r in model.reactions.items()
    }
    common = find_weights(model, growths, groups)
    whole, *parts = (_part(model, growths, g, common) for g in (list(growths), *groups))
    satisfied: bool | None = None
    verdict = "are undecided"
    if common and whole.satisfied and model.events:
        verdict = "are undecided: the reactions meet them, but the theory does not cover events"
    elif common and whole.satisfied:
        satisfied, verdict = True, "hold, so the split converges in mean square"
    elif False in (part.satisfied for part in (whole, *parts)):
        satisfied, verdict = False, "fail"
    elif conflict := find_conflict(model, growths, groups):
        blamed = listed(sorted(set().union(*(row.reactions for row in conflict))))
        satisfied, verdict = False, f"fail: the groups share no weight vector, because of {blamed}"
    summary = f"Assumptions 2.1 and 3.1 {verdict}."
    if len(parts) > 2 and satisfied:
        summary = "Assumptions 2.1 and 3.1 hold for every group. The paper's proof is for two."
    return Report(satisfied, whole, parts[0], parts[1], tuple(parts), summary, growths)


def _part(model: Model, growths: Growths, group: Sequence[str], common: Weights | None) -> Part:
    unknown = tuple(r for r in group if growths[r].upper is None)
    weights = None if unknown else common or find_weights(model, growths, [group])
    norm = weights or dict.fromkeys(model.species, Fraction(1))
    gain = {
        r: sum((norm[s] * by for s, by in model.reactions[r].change.items()), Fraction())
        for r in group
    }
    drift, explosive = _drift(growths, norm, gain)
    if weights:
        floats = {s: float(x) for s, x in weights.items()}
        a, alpha, b, beta1, beta2 = map(float, _constants(growths, weights, gain))
        return Part(True, drift, False, floats, a, alpha, b, beta1, beta2)
    if conflict := find_conflict(model, growths, [group]):
        fails = " with ".join(sorted({row.condition for row in conflict}))
        blamed = tuple(r for r in group if any(r in row.reactions for row in conflict))
        return Part(False, drift, explosive, fails=fails, reactions=blamed)
    suspects = unknown or tuple(r for r in group if growths[r].degree > 1)
    return Part(None, drift, explosive, reactions=suspects)


def _constants(growths: Growths, weights: Weights, gain: Mapping[str, Fraction]) -> list[Fraction]:
    """Return A, α, B, β₁ and β₂, given each reaction's `gain` l·ν under suitable weights."""
    drift: Terms = defaultdict(Fraction)
    spread: Terms = defaultdict(Fraction)
    for r, g in gain.items():
        for term, c in (growths[r].upper or {}).items():
            spread[term] += g * g * c / 2
            if g > 0 or growths[r].exact:  # a loss counts only if its rate is known from below
                drift[term] += g * c
    for term, c in list(drift.items()):
        if len(set(term)) == 2 and c > 0:  # xy ≤ (x(x − 1) + x + y(y − 1) + y)/2
            for s in term:
                drift[s,] += c / 2

    def slope(terms: Terms) -> Fraction:
        return max(terms[s,] / weight for s, weight in weights.items())

    zero = Fraction()
    curvatures = [
        c / (weights[term[0]] * weights[term[1]] * len(set(term)))
        for term, c in spread.items()
        if len(term) == 2
    ]
    return [
        max(drift[()], zero),
        slope(drift),
        max(spread[()], zero),
        max(slope(spread), zero),
        max([zero, *curvatures]),
    ]


def _drift(
    growths: Growths, weights: Weights, gain: Mapping[str, Fraction]
) -> tuple[Any, bool | None]:
    """Return Σ w(x)((‖x‖ + l·ν)² − ‖x‖²), and whether it outgrows ‖x‖²."""
    active = {r: sympy.Rational(g) for r, g in gain.items() if g}
    if any(growths[r].polynomial is None for r in active):
        return None, None
    if len(weights) * len(active) > 2000:
        return None, None
    species = sorted(weights)
    ring, *x = sympy.ring([sympy.Symbol(s) for s in species], sympy.QQ)
    norm = sum(
        sympy.QQ.convert(sympy.Rational(weights[s])) * xi for s, xi in zip(species, x, strict=True)
    )
    rates = {r: growths[r].polynomial.set_ring(ring) for r in active}
    first, second = (
        sum((rates[r] * ring(g**p) for r, g in active.items()), ring.zero) for p in (1, 2)
    )
    drift = 2 * norm * first + second
    expr = drift.as_expr()
    degree = max(map(sum, drift), default=0)
    leading = [c for powers, c in drift.terms() if sum(powers) == degree]
    if degree > 2 and (sum(leading) > 0 or any(drift.coeff(xi**degree) > 0 for xi in x)):
        return expr, True  # along the diagonal or an axis
    tame = len(x) == 1 or all(c < 0 for term, c in falling(drift, species).items() if len(term) > 2)
    return expr, False if tame and all(growths[r].exact for r in active) else None


def _weights_text(weights: Mapping[str, float] | None) -> str:
    if weights is None:
        return ""
    heavy = [f"{s}: {x:.6g}" for s, x in weights.items() if x != 1]
    return listed(heavy, 3) + "; others 1" if heavy else "all 1"


def _drift_text(drift: Any) -> str:
    """Write the leading terms."""
    if drift is None:
        return "not written out"
    if drift.is_number:
        return f"{float(drift):.4g}"
    polynomial, parts = sympy.Poly(drift), []
    for powers, c in polynomial.terms(order="grlex")[:8]:
        factors = [
            f"{x}^{n}" if n > 1 else f"{x}"
            for x, n in zip(polynomial.gens, powers, strict=True)
            if n
        ]
        parts.append(f"{float(c):+.4g}" + "".join("·" + factor for factor in factors))
    return textwrap.shorten(" ".join(parts).removeprefix("+"), 32, placeholder=" ...")
