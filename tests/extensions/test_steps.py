import pytest

import splitlib as sl

MODEL, LIE, STRANG = sl.models.birth_death(), sl.Lie(["birth"]), sl.Strang(["birth"])


@pytest.mark.parametrize(
    ("method", "rms", "h"), [(LIE, 2, 0.25), (LIE, 0.5, 1 / 16), (STRANG, 0.4, 1)]
)
def test_the_largest_step_by_the_reference_errors(method, rms, h):
    choice = sl.choose_step(MODEL, 100, method, rms=rms, h=[1 / 64, 1 / 16, 1 / 4, 1, 2], seed=1)
    search, *_, confirmation = choice.evidence
    assert choice.h == h and confirmation.verdict == "confirmed" and confirmation.upper <= rms
    assert confirmation.seed != search.seed == 1


def test_paths_are_added_only_as_needed():
    choice = sl.choose_step(MODEL, [50, 100], LIE, rms=1.3, seed=1)
    sizes = [trial.n for trial in choice.evidence[:-1]]
    assert sizes[0] == 32 < max(sizes)
    assert choice.evidence[0].h == 100 and (50 / choice.h).is_integer()


def test_the_tolerance_holds_at_every_time():
    """Strang with h = 2 is good on the grid, and as bad as Lie a quarter of a step off it."""
    assert sl.choose_step(MODEL, [100], STRANG, rms=1, h=[2], seed=1).h == 2
    assert sl.choose_step(MODEL, [98.5, 100], STRANG, rms=1, h=[2], seed=1).h is None


def test_a_step_just_too_large_is_rarely_accepted():
    rms = 0.99 * sl.convergence(MODEL, 4, LIE, h=1 / 8, n=10**6, seed=0).mse.item() ** 0.5
    found = [
        sl.choose_step(MODEL, 4, LIE, rms=rms, h=1 / 8, seed=s, max_paths=1024).h for s in range(60)
    ]
    assert sum(h is not None for h in found) <= 0.05 * 60


@pytest.mark.slow
def test_a_rare_burst_is_allowed_for():
    reactions = {"on": ("-> G", "1"), "off": ("G ->", "G"), "burst": ("G -> G + 50 P", "G / 20")}
    model, method = sl.Model({"G": 0, "P": 0}, {}, reactions), sl.Strang(["on", "off"])
    for seed in range(3):
        h = sl.choose_step(model, 4, method, rms=1, seed=seed).h
        assert sl.convergence(model, 4, method, h=h, n=10**6, seed=9).mse < 1


def test_seeing_no_error_in_a_few_paths_proves_nothing():
    choice = sl.choose_step(MODEL, 1, LIE, rms=1e-3, seed=1, max_paths=500)
    assert choice.h is None and "Undecided" in str(choice) and choice.undecided > 10**6


def test_a_step_at_which_one_group_explodes_is_passed_over():
    model = sl.Model(
        {"X": 9}, {}, {"grow": ("X -> 2 X", "X"), "crowd": ("2 X -> X", "X * (X - 1) / 9")}
    )
    choice = sl.choose_step(model, 40, sl.Strang(["grow"]), rms=3, seed=1)
    assert choice.evidence[0].verdict.startswith("breaks down") and choice.h < 5


@pytest.mark.parametrize(
    "bad", [{"rms": 0}, {"confidence": 1}, {"h": [0]}, {"times": 0}, {"max_paths": 1}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        sl.choose_step(**{"model": MODEL, "times": 1, "method": LIE, "rms": 1, **bad})


def test_groups_by_pattern_and_by_proposal():
    speeds = {"fast_a": 900, "slow_a": 2, "fast_b": 400, "slow_b": 9, "never": 0}
    model = sl.Model({"X": 0}, {}, {name: ("-> X", rate) for name, rate in speeds.items()})
    assert sl.propose_split(model, 1, seed=1).first == ("fast_a", "fast_b")
    assert sl.Lie(["*_a", "never"]).groups(model)[1] == ["fast_b", "slow_b"]
    with pytest.raises(ValueError, match=r"unknown reaction 'quick\*'"):
        sl.Lie(["quick*"]).groups(model)
