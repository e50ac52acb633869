"""The ODE solvers neither invent a molecule nor strand one."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flows import by_equations, by_hybrid, each_solver
from hypothesis import given, settings, strategies as st
from scipy import integrate, linalg
from tolerances import agrees, apart, mean_agrees, moments_agree

import splitlib as sl

HOSTS = "ABCD"
LINKS = [(a, b) for a in HOSTS for b in HOSTS if a != b]
INVADED = sl.Model(
    {"E": 0, **dict.fromkeys(HOSTS, 0), "I": 0},
    {"beta": 1, **{a + b: 1 for a, b in LINKS}},
    {
        **{a + b: (f"{a} -> {b}", f"{a}{b} * {a} * (1 + I + E)") for a, b in LINKS},
        "infect": ("A + I -> E + I", "beta * A * I"),
        "mature": ("E -> I", "beta * E"),
        "recover": ("I -> B", "I"),
    },
)


@settings(max_examples=20)
@given(st.lists(st.floats(-2, 5), min_size=13, max_size=13), st.integers(2, 12))
def test_an_absent_invader_stays_absent_in_a_stiff_network(powers, digits):
    rates, generator = 10.0 ** np.array(powers), np.zeros((4, 4))
    for (a, b), rate in zip(LINKS, rates, strict=False):
        generator[[HOSTS.index(b), HOSTS.index(a)], HOSTS.index(a)] += rate, -rate
    values = dict(zip([a + b for a, b in LINKS] + ["beta"], rates, strict=True))
    model = INVADED.with_parameters(values).with_initial({"A": 10**digits})
    hosts = linalg.expm(5 * generator)[:, 0]
    for found in by_equations(model, 5), by_equations(model, 5, sd=True), by_hybrid(model, 5):
        assert found[0] == found[-1] == 0
        np.testing.assert_allclose(found[1:-1] / 10**digits, hosts, atol=1e-4)


@each_solver
def test_an_invader_grows_once_it_arrives(solve):
    arrival = {"arrive": sl.Event("time >= 40", {"X": "1"})}
    model = sl.Model({"X": 0}, {}, {"grow": ("X -> 2 X", "X")}, events=arrival)
    assert solve(model, 50)[0] == pytest.approx(np.exp(10), rel=1e-3)


@each_solver
@pytest.mark.parametrize("power", [0.25, 0.5])
def test_an_empty_tank_fills_though_its_outflow_is_a_root(power, solve):
    model = sl.Model({"V": 0}, {}, {"in": ("-> V", "1"), "out": ("V ->", f"V^{power}")})
    needed, _ = integrate.quad(lambda v: 1 / (1 - v**power), 0, 0.3)
    assert solve(model, needed)[0] == pytest.approx(0.3, rel=1e-4)


@each_solver
def test_a_tank_that_drains_by_a_root_runs_out(solve):
    refill = {"refill": sl.Event("V <= 0", {"V": "4"})}
    model = sl.Model({"V": 4}, {}, {"out": ("V ->", "sqrt(V)")}, events=refill)
    assert solve(model, 10)[0] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(("law", "h", "end"), [("-sqrt(V)", 0.3, 4), ("-5 * V", 2, np.inf)])
def test_only_a_value_that_truly_runs_out_stops_a_run(law, h, end):
    x = sl.simulate(sl.Model({}, {"V": 4}, odes={"V": law}), 600, sl.Hybrid(), h=h, until="V <= 0")
    assert x["stopped"].item() == pytest.approx(end, rel=1e-4)


@each_solver
def test_a_stock_that_is_harvested_to_its_end_stays_there(solve):
    reactions = {"grow": ("X -> 2 X", "X"), "take": ("X ->", "600 if X > 0 else 0")}
    assert solve(sl.Model({"X": 500}, {}, reactions), 500)[0] == 0
    stop = {"stop": sl.Event("x <= 0", {"q": "0"})}
    assert solve(sl.Model({"x": 100}, {"q": 30}, odes={"x": "x / 10 - q"}, events=stop), 500) == 0


@each_solver
def test_a_count_does_not_go_below_zero(solve):
    with pytest.raises(sl.SimulationError, match="negative"):
        solve(sl.Model({"X": 5}, {}, {"make": ("-> X", "1 - time")}), 10)


@pytest.mark.parametrize("n", [1, 64])
def test_a_negative_rate_is_an_error_with_any_number_of_paths(n):
    model = sl.Model({"X": 3, "Y": 99}, {}, {"lose": ("Y ->", "X * Y / 100")}, odes={"X": "-1"})
    with pytest.raises(sl.SimulationError, match=r"'lose'.* is negative"):
        sl.simulate(model, 5, sl.Hybrid(), h=0.1, n=n, seed=1)


@pytest.mark.parametrize("count", [1, 7, 1000])
@pytest.mark.parametrize("speed", [3, 1e4])
def test_the_last_molecule_is_not_stranded(count, speed):
    reactions = {"a": ("A -> B", f"{speed} * A"), "b": ("B -> C", "B"), "c": ("2 C -> D", "0")}
    model = sl.Model({"A": count, "B": 0, "C": 0, "D": 0}, {}, reactions)
    x = sl.simulate(model, 50, sl.Hybrid("a"), h=0.1, n=32, seed=1)
    assert (x.sel(species="C") == count).all()


def enzyme(enzymes):
    reactions = {
        "bind": ("E + S -> C", "1e-3 * E * S"),
        "part": ("C -> E + S", "2000 * C"),
        "make": ("C -> E + P", "100 * C"),
    }
    return sl.Model({"E": enzymes, "S": 10_000, "C": 0, "P": 0}, {}, reactions)


def test_a_complex_that_rests_below_a_molecule_is_refused_with_advice_that_works():
    with pytest.raises(sl.SimulationError, match=r"'make' cannot fire.* keeps 'C' below"):
        sl.simulate(enzyme(100), 1, sl.Hybrid(["bind", "part"]), h=1e-3)
    exact = sl.simulate(enzyme(100), 1, n=500, seed=1).values[:, 0, 3]
    made = by_hybrid(enzyme(100), 1)[3]
    assert abs(exact.mean() - made) < 4 * exact.std() / 500**0.5


def test_a_plentiful_complex_is_not_refused():
    options = {"n": 100, "seed": 1}
    y = sl.simulate(enzyme(5000), 0.05, sl.Hybrid(["bind", "part"]), h=1e-4, **options)
    assert apart(y[:, 0, 3], sl.simulate(enzyme(5000), 0.05, **options)[:, 0, 3]) < 4


BURSTS = [
    "binomial(10, 1.5)",
    "binomial(2.5, 0.5)",
    "poisson(-1)",
    "normal(9, 1)",
    "b",
    "(b - 3.5)",
]


@each_solver
@pytest.mark.parametrize("burst", BURSTS)
def test_a_flowing_burst_is_checked_as_an_exact_one_is(burst, solve):
    model = sl.Model({"X": 0}, {"b": 2.5, "k": 10}, {"burst": (f"-> {burst} X", "k")})
    for run in solve, sl.simulate:
        with pytest.raises(sl.SimulationError, match="reaction 'burst'"):
            run(model, 5)
    assert solve(model.with_parameters({"k": 0}), 5)[0] == 0


def test_the_rate_equations_check_the_draws_of_an_event():
    model = sl.Model({"X": 9}, events={"e": sl.Event("time > 1", {"X": "binomial(X, 1.5)"})})
    with pytest.raises(sl.SimulationError, match=r"event 'e'.* in binomial\(X, 1.5\)$"):
        by_equations(model, 2)


def epidemic(cases, population):
    reactions = {
        "infect": ("S + I -> 2 I", f"1.5 * S * I / {population}"),
        "end": ("I ->", "I / 2"),
    }
    return sl.Model({"S": population - cases, "I": cases}, {}, reactions)


def test_the_deviation_is_nan_from_where_linear_noise_fails():
    times = [0.25, 5, 30]
    with pytest.warns(UserWarning, match="'I', which a nonlinear rate reads, deviates"):
        found = sl.rate_equations(epidemic(1, 500), times, ["S"]).sd.values.ravel()
    asked = sl.rate_equations(epidemic(1, 500), times, ["S"], sd=True).sd.values.ravel()
    exact = sl.simulate(epidemic(1, 500), times, n=4000, seed=1).values[..., 0]
    assert found[0] == pytest.approx(asked[0]) and np.isnan(found[1:]).all()
    assert moments_agree(exact[:, 0], exact[:, 0].mean(), found[0] ** 2)
    assert exact[:, 2].std() > 10 * asked[2]


def test_a_start_from_zero_leaves_the_deviation_alone():
    found = sl.rate_equations(sl.models.gene(), 1, ["P"])
    exact = sl.simulate(sl.models.gene(), 1, n=400, seed=1).values[:, 0, 1]
    assert moments_agree(exact, exact.mean(), found.sd.item() ** 2)


def test_the_deviation_is_nan_once_an_event_is_within_reach():
    reactions = {"make": ("-> X", "100"), "lose": ("X ->", "X")}
    model = sl.Model({"X": 0}, {}, reactions, events={"e": sl.Event("X > 110", {"X": "0"})})
    with pytest.warns(UserWarning, match="event 'e' is within reach"):
        found = sl.rate_equations(model, [1, 9]).sd.values.ravel()
    assert found[0] == pytest.approx((100 - 100 / np.e) ** 0.5) and np.isnan(found[1])
    assert sl.rate_equations(model, 9, sd=True).sd.item() == pytest.approx(10, rel=1e-3)


def test_no_call_touches_the_warning_filters(monkeypatch):
    catch = warnings.catch_warnings

    def only_for_pandas(**options):
        """Its 2.2 makes every index so."""
        assert sys._getframe(1).f_globals["__name__"].startswith("pandas")
        return catch(**options)

    monkeypatch.setattr(warnings, "catch_warnings", only_for_pandas)
    blows_up = sl.Model({}, {"x": 0}, odes={"x": "1 / (1 - x)"})
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(sl.rate_equations, blows_up, time) for time in (0.375, 9)]
    monkeypatch.undo()
    assert runs[0].result()["mean"].item() == pytest.approx(0.5)
    assert isinstance(runs[1].exception(), sl.SimulationError)


def test_the_last_molecule_of_a_substrate_does_not_refuse_a_split():
    reactions = {
        "bind": ("E + S -> C", "E * S / 100"),
        "part": ("C -> E + S", "C"),
        "make": ("C -> E + P", "C"),
    }
    model = sl.Model({"E": 1000, "S": 50, "C": 0, "P": 0}, {}, reactions)
    x = sl.simulate(model, 100, sl.Hybrid(["bind", "part"]), h=0.05, n=16, seed=1)
    assert x.sel(species="P").min() >= 49


def test_the_deviation_is_nan_once_a_switching_rate_is_within_reach():
    def deviation(threshold):
        reactions = {"make": ("-> X", 100), "lose": ("X ->", "X")}
        reactions["signal"] = "-> Y", f"100 if X > {threshold} else 0"
        return sl.rate_equations(sl.Model({"X": 0, "Y": 0}, {}, reactions), 10, ["Y"]).sd.item()

    with pytest.warns(UserWarning, match="105 < X, is within reach"):
        assert np.isnan(deviation(105))
    assert deviation(200) == 0


@each_solver
def test_a_drug_that_has_gone_from_two_compartments_may_be_given_again(solve):
    odes = {"gut": "-3 * gut", "blood": "3 * gut + tissue - 3 * blood", "tissue": "blood - tissue"}
    dose = {"dose": sl.Event("time % 200 < 100", {"gut": "gut + 100"})}
    model = sl.Model(dict.fromkeys(odes, 0), odes=odes, events=dose)
    matrix = [[-3, 0, 0], [3, -3, 1], [0, 1, -1.0]]
    assert solve(model, 1001) == pytest.approx(100 * linalg.expm(matrix)[:, 0], rel=1e-3)


def test_a_fast_intermediate_far_below_a_molecule_does_not_stall_the_solver():
    """Robertson's problem, whose values at 4·10¹⁰ are those of scipy's Radau."""
    reactions = {
        "a": ("A -> B", "0.04 * A"),
        "b": ("2 B -> B + C", "3e7 * B * B"),
        "c": ("B + C -> A + C", "1e4 * B * C"),
    }
    model = sl.Model({"A": 1, "B": 0, "C": 0}, {}, reactions)
    assert by_equations(model, 4e10) == pytest.approx([5.2083e-8, 2.0833e-13, 1], 1e-3, 0)


@pytest.mark.parametrize(("enzymes", "substrate", "end"), [(5, 100, 65), (10, 1000, 335)])
def test_an_enzyme_that_stalls_with_much_of_its_substrate_left_is_refused(enzymes, substrate, end):
    reactions = {
        "bind": ("E + S -> C", f"{100 / substrate} * E * S"),
        "part": ("C -> E + S", "100 * C"),
        "make": ("C -> E + P", "C"),
    }
    model = sl.Model({"E": enzymes, "S": substrate, "C": 0, "P": 0}, {}, reactions)
    split = sl.Hybrid(["bind", "part"])
    early = sl.simulate(model, 10, split, h=0.005, n=100, seed=1).sel(species="P")
    ode = sl.rate_equations(model, 10, ["P"], sd=False)["mean"]
    assert mean_agrees(early.values[:, 0], ode.item())
    with pytest.raises(sl.SimulationError, match=r"'make' cannot fire.* keeps 'C' below"):
        sl.simulate(model, end, split, h=0.05, n=16, seed=1)


@each_solver
def test_a_count_that_is_used_at_a_fixed_rate_runs_out_on_time(solve):
    refill = {"refill": sl.Event("X <= 0", {"X": "10", "N": "N + 1"})}
    model = sl.Model({"X": 10, "N": 0}, {}, {"use": ("X ->", "3")}, events=refill)
    assert solve(model, 101) == pytest.approx([7, 30], abs=1e-3)


@each_solver
def test_a_rate_that_is_stopped_at_zero_says_so(solve):
    alarm = {"alarm": sl.Event("X <= 0", {"N": "N + 1"})}
    model = sl.Model({"X": 10, "N": 0}, {}, {"use": ("X ->", "3")}, events=alarm)
    with pytest.warns(UserWarning, match="'use' would have made a count negative"):
        assert solve(model, 20) == pytest.approx([0, 1], abs=1e-6)


@each_solver
@pytest.mark.parametrize("head_start", [0, 10])
@pytest.mark.parametrize("pairs", ["min(F, M)", "F if F < M else M", "(F + M - abs(F - M)) / 2"])
def test_a_rate_may_rest_on_its_bend(pairs, head_start, solve):
    reactions = {"pair": ("-> F + M", pairs), "f": ("F ->", "F / 2"), "m": ("M ->", "M / 2")}
    model = sl.Model({"F": 10, "M": 10 + head_start}, {}, reactions)
    assert solve(model, 30)[0] == pytest.approx(10 * np.exp(15), rel=1e-3)


def test_single_molecules_that_the_flow_takes_from_a_jump_are_not_lost_unnoticed():
    def model(burst):
        reactions = {"come": (f"-> {burst} X", "1"), "go": ("X ->", "X"), "use": ("X -> P", "X")}
        return sl.Model({"X": 0, "P": 0}, {}, reactions)

    options = {"h": 0.02, "n": 200, "seed": 1}
    with pytest.raises(sl.SimulationError, match=r"'use' cannot fire.* keeps 'X' below"):
        sl.simulate(model(1), 20, sl.Hybrid("go"), **options)
    made = sl.simulate(model(100), 20, sl.Hybrid("go"), **options).sel(species="P")
    assert mean_agrees(made.values[:, 0], 50 * (20 - 0.5))


def transcribed(rate):
    reactions = {
        "transcribe": ("-> M", rate),
        "decay": ("M ->", "M"),
        "translate": ("M -> M + P", "10 * M"),
        "lose": ("P ->", "P / 10"),
    }
    return sl.Model({"M": 0, "P": 0}, {}, reactions)


@pytest.mark.parametrize("n", [1, 64])
def test_a_fraction_that_is_left_over_decays(n):
    x = sl.simulate(
        transcribed("50.3 * (time < 5)"), 400, sl.Hybrid("tran*ibe"), h=0.1, n=n, seed=1
    )
    assert not x.values.any()


def test_a_count_that_stays_below_one_keeps_its_mean():
    """M is a tenth of the time since it was last emptied, which is exponential.

    The errors are that law's own, since a sample's are too small for so skewed a variance.
    """
    n = 2000
    x = sl.simulate(transcribed("0.1"), 100, sl.Hybrid("transcribe"), h=0.02, n=n, seed=1)
    age, protein = 10 * x.values[:, 0, 0], x.values[:, 0, 1]
    assert agrees([age.mean(), age.var()], np.sqrt([1 / n, 8 / n]), 1)
    assert mean_agrees(protein, 10) and not mean_agrees(protein, 9)


@settings(max_examples=10)
@given(st.lists(st.floats(0.2, 3), min_size=4, max_size=4), st.integers(1, 3))
def test_jumps_between_scarce_flowing_species_keep_their_means_and_their_total(rates, total):
    links = [("A", "B"), ("B", "C"), ("C", "A"), ("B", "A")]
    generator, reactions = np.zeros((3, 3)), {}
    for (a, b), rate in zip(links, rates, strict=True):
        generator[["ABC".index(b), "ABC".index(a)], "ABC".index(a)] += rate, -rate
        reactions[a + b] = f"{a} -> {b}", f"{rate} * {a}"
    model = sl.Model({"A": total, "B": 0, "C": 0}, {}, reactions)
    x = sl.simulate(model, 2, sl.Hybrid(["AB", "CA"]), h=0.02, n=1000, seed=1).values[:, 0]
    assert x.min() >= 0 and x.sum(axis=1) == pytest.approx(total, rel=1e-12)
    assert all(map(mean_agrees, x.T, total * linalg.expm(2 * generator)[:, 0]))


def test_a_lone_molecule_does_not_pair_with_itself():
    reactions = {"turn": ("A -> X", "9 * A"), "pair": ("2 X ->", "X * (X - 1)")}
    model = sl.Model({"A": 1, "X": 0}, {}, reactions)
    x = sl.simulate(model, 20, sl.Hybrid("turn"), h=0.1, n=16, seed=1)
    assert x.sel(species="X").values == pytest.approx(1)


def test_a_decay_does_not_starve_a_rival_that_needs_whole_molecules():
    reactions = {"come": ("-> X", "0.5"), "go": ("X ->", "5 * X"), "use": ("X -> P", "5 * X")}
    model = sl.Model({"X": 0, "P": 0}, {}, reactions)
    made = sl.simulate(model, 41.9, sl.Hybrid("come"), h=0.1, n=400, seed=1).values[:, 0, 1]
    assert moments_agree(made, 10, 5)


def test_a_fraction_of_a_case_does_not_keep_an_epidemic_going_unnoticed():
    reactions = {"infect": ("S + I -> 2 I", "8e-5 * S * I"), "end": ("I -> R", "I / 10")}
    model = sl.Model({"S": 999, "I": 1, "R": 0}, {}, reactions)
    with pytest.raises(sl.SimulationError, match=r"'end' cannot fire.* keeps 'I' below"):
        sl.simulate(model, 365, sl.Hybrid("infect"), h=0.25, n=16, seed=1)


def dosed(dose, when, **others):
    reactions = {"use": ("A -> B", "A / 2"), **others}
    events = {"dose": sl.Event(when, {"A": f"A + {dose}"})}
    return sl.Model({"G": 0, "A": 0, "B": 0}, {}, reactions, events=events), sl.Hybrid(others)


@pytest.mark.parametrize("end", [396, 399, 401])
@pytest.mark.parametrize("dose", [1, 2, 5])
def test_small_doses_are_not_lost_unnoticed_whenever_the_run_ends(dose, end):
    model, split = dosed(dose, "time % 8 == 0", clear=("A ->", "A"))
    with pytest.raises(sl.SimulationError, match=r"'use' cannot fire.* keeps 'A' below"):
        sl.simulate(model, end, split, h=0.25, n=16, seed=1)


def test_a_loss_still_counts_once_its_supply_has_run_out():
    model, split = dosed(0, "time < 0", absorb=("G -> A", "G / 100"), clear=("A ->", "A"))
    with pytest.raises(sl.SimulationError, match=r"'use' cannot fire.* keeps 'A' below"):
        sl.simulate(model, 1200, split, h=1, n=16, seed=1, initial={"G": 100})


def test_the_last_molecule_of_a_dose_may_linger():
    model, split = dosed(50, "time >= 1", hide=("A -> G", "A"), show=("G -> A", "G"))
    assert sl.simulate(model, 100, split, h=0.1, n=16, seed=1).sel(species="B").min() >= 49


@pytest.mark.parametrize("size", [1000, 10_000])
def test_a_fraction_of_a_case_does_not_start_a_second_wave_unnoticed(size):
    reactions = {
        "infect": ("S + I -> 2 I", f"3 * S * I / {size}"),
        "end": ("I -> R", "I"),
        "wane": ("R -> S", "0.005 * R"),
    }
    model, split = sl.Model({"S": size, "I": 20, "R": 0}, {}, reactions), sl.Hybrid("infect")
    first_wave = sl.simulate(model, 20, split, h=0.02, n=200, seed=1)[:, 0, 2]
    assert apart(first_wave, sl.simulate(model, 20, n=200, seed=1)[:, 0, 2]) < 4
    with pytest.raises(sl.SimulationError, match=r"'end' cannot fire.* keeps 'I' below"):
        sl.simulate(model, 200, split, h=0.1, n=16, seed=1)


@pytest.mark.parametrize("until", [8, 12])
def test_a_count_that_jumps_have_killed_does_not_regrow_unnoticed(until):
    reactions = {"grow": ("X -> 2 X", "X / 5"), "kill": ("X -> K", f"X * (time < {until})")}
    model = sl.Model({"X": 100, "K": 0}, {}, reactions)
    with pytest.raises(sl.SimulationError, match=r"'kill' cannot fire.* keeps 'X' below"):
        sl.simulate(model, 40, sl.Hybrid("grow"), h=0.1, n=64, seed=1)


def test_the_steps_of_a_rate_are_not_taken_for_rounding():
    model = sl.Model({"X": 10}, {}, {"grow": ("-> X", "floor(X / 2)")})
    assert by_equations(model, sum(2 / np.arange(5, 100)))[0] == pytest.approx(200, rel=1e-5)


def test_a_threshold_out_of_account_leaves_the_deviation_of_other_rates_alone():
    reactions = {"make": ("-> X", 100), "lose": ("X ->", "X * X / 100")}
    reactions["signal"] = "-> Y", "1e-9 if X > 105 else 0"
    found = sl.rate_equations(sl.Model({"X": 100, "Y": 0}, {}, reactions), 10, ["X"])
    assert found.sd.item() == pytest.approx(50**0.5)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_the_threshold_of_an_ode_is_within_reach_in_any_unit(unit):
    reactions, odes = {"make": ("-> X", 100), "lose": ("X ->", "X")}, {"a": f"{unit} * (X > 105)"}
    with pytest.warns(UserWarning, match="the ODE of 'a', 105 < X, is within reach"):
        found = sl.rate_equations(sl.Model({"X": 100}, {"a": 0}, reactions, odes=odes), 10, ["a"])
    assert np.isnan(found.sd.item())


@pytest.mark.parametrize("supply", [{"X": "0.8 - X"}, {}])
def test_a_fraction_that_an_ode_supplies_or_reads_is_not_stranded_unnoticed(supply):
    reactions = {"use": ("X -> P", "X")}
    if not supply:
        reactions |= {"come": ("-> X", "0.8"), "go": ("X ->", "X")}
    odes = supply | {"exposure": "X"}
    model = sl.Model({"X": 0, "P": 0}, {"exposure": 0}, reactions, odes=odes)
    with pytest.raises(sl.SimulationError, match=r"'use' cannot fire.* keeps 'X' below"):
        sl.simulate(model, 50, sl.Hybrid([*reactions][1:]), h=0.05, n=16, seed=1)


def test_a_slow_start_is_refused_only_while_its_loss_matters():
    reactions = {
        "transcribe": ("-> M", "time / 10"),
        "decay": ("M ->", "M"),
        "export": ("M -> N", "M"),
    }
    model, split = sl.Model({"M": 0, "N": 0}, {}, reactions), sl.Hybrid(["transcribe", "decay"])
    late = sl.simulate(model, 400, split, h=0.05, n=64, seed=1).values[:, 0, 1]
    assert mean_agrees(late, (400**2 - 400) / 40)
    with pytest.raises(sl.SimulationError, match="'export' cannot fire"):
        sl.simulate(model, [50, 400], split, h=0.05, n=64, seed=1)
