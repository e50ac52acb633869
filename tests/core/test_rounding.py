"""Waits that are near the rounding of the time give the right result, or a refusal."""

import itertools

import numpy as np
import pytest
from tolerances import mean_agrees, moments_agree

import splitlib as sl

LATE = 2.0**30
STEP = np.spacing(LATE)
METHODS = {
    "exact": {},
    "Lie": {"method": sl.Lie("make"), "h": 0.7},
    "Strang": {"method": sl.Strang("make"), "h": 0.7},
    "Leap": {"method": sl.Leap("make"), "h": 1},
}
each_method = pytest.mark.parametrize("how", METHODS.values(), ids=METHODS)


def network(made="A", events=None, **fast):
    """Each of the `fast` rates is a multiple of k."""
    reactions = {label: (equation, f"k * {x}") for label, (equation, x) in fast.items()}
    species = dict.fromkeys("ABCD", 0)
    return sl.Model(species, {"k": 1e15}, reactions | {"make": (f"-> {made}", 1)}, events=events)


def late(model, k=1e15, n=40, **options):
    x = sl.simulate(model, LATE + 21, start=LATE, n=n, seed=1, parameters={"k": k}, **options)
    return dict(zip(model.species, x.values[:, 0].T, strict=True))


RIVALS = network(to_b=("A -> B", "A"), to_c=("A -> C", "3 * A"))


def refused(match="cannot resolve which of the reactions"):
    return pytest.raises(sl.SimulationError, match=match)


@each_method
def test_rivals_are_refused_until_their_waits_are_resolved(how, engine):
    for k in 1e15, 1 / STEP, 0.02 / STEP:
        with refused("'to_b' and 'to_c' comes first.*propensity below 4e\\+04"):
            late(RIVALS, k, **how)
    x = late(RIVALS, 1e3, n=1000, **how)
    assert mean_agrees(3 * x["B"] - x["C"], 0) and not mean_agrees(x["B"] - x["C"], 0)


@pytest.mark.parametrize("k", [1e14, 2e15])
def test_the_refusal_rests_on_the_rates_and_not_on_a_tie(k, engine):
    for seed in range(30):
        with refused():
            sl.simulate(RIVALS, 2, start=1, seed=seed, initial={"A": 1}, parameters={"k": k})


def test_a_tie_is_broken_fairly(engine):
    """Were it given to the lower channel, the share of B would be 0.2527."""
    rivals = {label: RIVALS.reactions[label] for label in ("to_b", "to_c")}
    model = sl.Model({"A": 1, "B": 0, "C": 0}, {"k": 0.029 / 4 / STEP}, rivals)
    x = sl.simulate(model, LATE + 1, start=LATE, n=10**6, seed=1).values[:, 0]
    assert mean_agrees(3 * x[:, 1] - x[:, 2], 0)


def test_a_rare_substrate_of_a_quick_enzyme_runs():
    reactions = {
        "feed": ("-> S", "1e-4"),
        "on": ("E + S -> ES", "1e3 * E * S"),
        "off": ("ES -> E + S", "1e6 * ES"),
        "cat": ("ES -> E + P", "1e5 * ES"),
    }
    x = sl.simulate(sl.Model({"E": 10, "S": 0, "ES": 0, "P": 0}, {}, reactions), 3e7, n=100, seed=1)
    assert mean_agrees(x.sel(species="P").values.ravel(), 3000)


def test_the_error_says_when_and_on_which_path(engine):
    model = network(to_b=("A -> B", "A * (time > 3)"), to_c=("A -> C", "A * (time > 3)"))
    with refused("at time 3 .*path 5") as error:
        sl.simulate(model, 50, n=9, seed=1, parameters={"k": np.eye(9)[5] * 1e18}, initial={"A": 1})
    assert error.value.time == pytest.approx(3) and error.value.path == 5


def test_a_clock_that_stands_still_is_refused_at_once(engine):
    model = sl.Model({"A": 0}, {}, {"make": ("-> A", 1e3)})
    for limit in 10**4, 10**15:
        with refused("cannot resolve the waits of reaction 'make'"):
            sl.simulate(model, 1e15 + 1, start=1e15, seed=1, max_events=limit)


def test_one_tie_is_refused_in_every_kind_of_run():
    one = {"start": LATE, "initial": {"A": 1}, "seed": 1}
    with refused():
        sl.trajectory(RIVALS, LATE + 1e-3, **one)
    with refused():
        sl.Paths(RIVALS, **one).run(LATE + 1e-3)
    with refused():
        space = sl.spatial(RIVALS, sl.Space.grid(3), diffusion={"A": 1})
        sl.simulate(space, 9, seed=1, parameters={"k": 1e20})


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_race_is_refused_in_any_order_if_a_further_reaction_could_tell(order):
    fast = [("A -> B", "A"), ("B -> C", "B"), ("2 B -> D", "B * (B - 1)")]
    with refused():
        late(network("2 A", **{f"r{i}": fast[i] for i in order}))


def test_a_race_is_refused_if_an_event_or_a_trajectory_could_tell():
    chain = {"second": ("B -> C", "B"), "first": ("A -> B", "A")}
    with refused():
        late(network("2 A", {"both": sl.Event("B == 2", {"D": "D + 1"})}, **chain))
    with refused():
        sl.trajectory(network("2 A", **chain), LATE + 9, start=LATE, seed=1)


@pytest.mark.parametrize("seed", range(3))
def test_a_slower_rival_is_not_starved_of_time(seed, engine):
    """It should fire ten times, but while the waits round to nothing, it need never be due."""
    model = network(main=("A -> C", "A"), leak=("A -> B", "1e-3 * A"))
    with refused("'main' and 'leak'|'leak' and 'main'"):
        sl.simulate(model, LATE + 1e4, start=LATE, seed=seed, parameters={"k": 100 / STEP})


def test_a_molecule_that_passes_just_before_an_output_does_no_harm():
    times, model = LATE + np.arange(1, 400) / 40, network(only=("A -> C", "A"))
    x = sl.simulate(model, times, start=LATE, n=2000, seed=1, parameters={"k": 0.1 / STEP})
    assert moments_agree(x[:, -1].sum("species").values, 399 / 40, 399 / 40)


@each_method
@pytest.mark.parametrize(
    "model",
    [
        network(only=("A -> C", "A"), negligible=("A -> B", "1e-15 * A")),
        network("A + B", one=("A -> C", "A"), other=("B -> D", "B")),
        network("5 A", first=("A -> B", "A"), second=("B -> C", "B")),
    ],
    ids=["alone", "unrelated", "chain"],
)
def test_fast_reactions_without_a_rival_run(model, how):
    plain, fast = late(model, 0, **how), late(model, **how)
    made = model.reactions["make"].products["A"]
    assert mean_agrees(fast["A"] + fast["C"] - plain["A"], 0) and fast["A"].mean() < made


def test_ties_by_chance_do_no_harm(engine):
    """These paths have some hundreds of ties."""
    for speed in 9, 1e15:
        model = sl.Model(
            {"A": 0, "B": 0}, {}, {"make": ("-> A", 2000), "turn": ("A -> B", f"{speed} * A")}
        )
        x = sl.simulate(model, LATE + 5, start=LATE, n=100, seed=1)
        assert moments_agree(x.sum("species").values, 1e4, 1e4)


@pytest.mark.parametrize("method", [sl.Lie("make"), sl.Strang("make"), sl.Lie(["make"], ["idle"])])
def test_a_fast_reaction_waits_for_its_turn(method):
    model, h = network(only=("A -> C", "A"), idle=("D ->", "D")), 0.7
    times = np.arange(1, 300) * h + 0.1
    slow, fast = (
        sl.simulate(model, times, method, h=h, n=20, seed=1, parameters={"k": k})
        for k in (1e7, 1e25)
    )
    np.testing.assert_array_equal(fast, slow)


@each_method
def test_waits_that_do_not_add_up_to_the_time_are_refused(how, engine):
    def births(rate, times, **options):
        reactions = {"make": ("X ->", "0"), "birth": ("-> X", rate)}
        return sl.simulate(sl.Model({"X": 0}, {}, reactions), times, n=20, seed=1, **how, **options)

    with refused("cannot resolve the waits of reaction 'birth'"):
        births("1e4", 1.7e12 + 2, start=1.7e12)
    with refused("cannot resolve the waits of reaction 'birth'"):
        births("1e15 if time >= 5.3 and time < 5.3 + 1e-12 else 0", 7)
    assert mean_agrees(births("10", 1.7e9 + 7, start=1.7e9).values.ravel(), 70)
    assert (births("1e17 if time >= 5 and X < 50 else 0", 7) == 50).all()


def test_a_burst_that_a_slower_reaction_ends_is_refused():
    with refused():
        late(network(burst=("A -> A + B", "A"), end=("A ->", "1e-4 * A")), 2 / STEP)


def test_leaps_that_are_too_short_for_the_clock():
    def run(**rivals):
        model = network(fast=("A -> B", "A"), **rivals).with_initial({"A": 10**6})
        return late(model, n=2, method=sl.Leap("fast"), h=1, coupled=False)

    assert (run()["B"] >= 10**6).all()
    with refused():
        run(rival=("A -> C", "1e-3 * A"))
    model, options = sl.models.birth_death(k=1e12, mu=1e3), {"start": 2.0**40, "coupled": False}
    with pytest.raises(ValueError, match="cannot resolve h="):
        sl.simulate(model, 2**40 + 1, sl.Leap("*"), h=2**-7, **options)
    with refused("cannot resolve the waits"):
        sl.simulate(model, 2**40 + 1, sl.Leap("*"), h=1, seed=1, **options)
