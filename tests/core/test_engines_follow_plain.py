"""The engines against `plain`, which is their specification, jump by jump, on random networks."""

import math

import numpy as np
import pytest
from engines import ENGINES, using
from hypothesis import given, settings, strategies as st

import splitlib as sl
from splitlib import plain
from splitlib.core.engine import dispatch
from splitlib.core.sampling.arguments import make_job
from splitlib.core.sampling.blocks import ignore

SPECIES = "ABC"
# Valid Python too, so that `plain` does not rely on splitlib's parser.
LAWS = [
    "k",
    "k * {0}",
    "{0} * {1} / 8 * k",
    "k * {0} * ({0} - 1) / 10",
    "k * {0} ** 2 / (9 + {0} ** 2)",
    "3 / (1 + ({0} / 4) ** k)",
    "k * exp(-{0} / 7) + log(1 + {1})",
    "min({0}, 3) * max(k, {1} / 5)",
    "k if {0} > 4 and not {1} == 2 else 0",
]
sides = st.lists(st.sampled_from(SPECIES), max_size=2)
laws = st.builds(str.format, st.sampled_from(LAWS), *[st.sampled_from(SPECIES)] * 2)
networks = st.tuples(
    st.tuples(*[st.integers(0, 12)] * 3),
    st.lists(st.tuples(sides, sides, laws), min_size=2, max_size=6),
    st.floats(0.5, 3),
)


def run_on(engine, job, paths):
    with using(engine):
        return dispatch.compiled_engine(job).run(job, paths, ignore)


def assert_plain_has_these_jumps(found, x0, changes, laws, path, **options):
    """Sample plain paths just before and just after each jump. A law reads one state."""

    def rates(x):
        return [[law(state) for law in laws] for state in x]

    times = [*np.outer(found.time[1:], [1 - 1e-9, 1 + 1e-9]).ravel(), found.attrs["t_end"]]
    x = plain.simulate(x0, changes, rates, times, n=path + 1, **options)[path]
    np.testing.assert_array_equal(x, np.repeat(found.state.values, 2, axis=0)[1:])


def compare(network, scheme, h, seed, path, cap, shift):
    x0, reactions, k = network
    first = range(len(reactions) // 2)
    model = sl.Model(
        dict(zip(SPECIES, x0, strict=True)),
        {"k": k},
        {
            f"r{r}": (f"{'+'.join(a)} -> {'+'.join(b)}", law)
            for r, (a, b, law) in enumerate(reactions)
        },
    )
    method = scheme([f"r{r}" for r in first])
    changes = [[b.count(s) - a.count(s) for s in SPECIES] for a, b, _ in reactions]
    rates = [
        eval(f"lambda x: (lambda A, B, C: {law})(*x)", {"k": k, "exp": math.exp, "log": math.log})
        for *_, law in reactions
    ]
    options = {"h": h, "seed": seed, "cap": cap}
    found = sl.trajectory(model, 3, method, path=path, **options)
    assert_plain_has_these_jumps(
        found, x0, changes, rates, path, first=first, shift=shift, **options
    )
    states = found.state.values

    # Sample at each jump, and one rounding step before it: the engines agree on times bit for bit.
    at = found.time.values
    times = np.column_stack([np.nextafter(at, 0), at]).ravel()[1:]
    job = make_job(model, times, method, h, seed, None, cap, 10**6)
    for engine in ENGINES:
        block = run_on(engine, job, range(path, path + 1))
        np.testing.assert_array_equal(block.samples[0], np.repeat(states, 2, axis=0)[:-1])
        assert block.events[0] == len(at) - 1


@pytest.mark.filterwarnings("ignore:reaction .* would have made a count negative")
@pytest.mark.parametrize(("scheme", "shift"), [(sl.Lie, 0), (sl.Strang, 0.25)])
@settings(max_examples=20)
@given(
    network=networks,
    h=st.sampled_from([0, 5, 1, 0.3, 1 / 64]),
    seed=st.integers(0, 2**64 - 1),
    path=st.integers(0, 2),
    cap=st.sampled_from([12, 40]),
)
def test_engines_follow_plain(scheme, shift, network, h, seed, path, cap):
    compare(network, scheme, h, seed, path, cap, shift)


def test_the_comparison_catches_a_wrong_kernel():
    network = (5, 0, 0), [([], ["A"], "k"), (["A"], [], "k * A")], 2.0
    compare(network, sl.Strang, 1, 1, 0, 40, shift=0.25)
    with pytest.raises(AssertionError):
        compare(network, sl.Strang, 1, 1, 0, 40, shift=0)


@pytest.mark.parametrize("h", [0, 0.004])
@pytest.mark.parametrize("size", [16, 17, 40, 300])
def test_queues_of_several_levels_follow_plain(size, h):
    ring = {f"r{i}": (f"X{i} -> X{(i + 1) % size}", f"X{i}") for i in range(size)}
    model = sl.Model({f"X{i}": 5 for i in range(size)}, {}, ring)
    changes = (np.roll(np.eye(size), 1, axis=1) - np.eye(size)).tolist()
    rates, first = [lambda x, i=i: x[i] for i in range(size)], range(0, size, 3)
    for path in range(6 if size < 100 else 2):
        found = sl.trajectory(model, 0.05, sl.Lie([f"r{i}" for i in first]), h=h, seed=1, path=path)
        assert_plain_has_these_jumps(
            found, [5] * size, changes, rates, path, seed=1, first=first, h=h
        )


@pytest.mark.parametrize("h", [0, 0.1, 2**-20])
@pytest.mark.parametrize("reactions", [3, 40])
def test_engines_give_the_same_block_of_long_paths(reactions, h):
    ring = {
        f"r{i}": (f"X{i} -> X{(i + 1) % reactions}", f"X{i} * (1 + X0 / 9)")
        for i in range(reactions)
    }
    model = sl.Model({f"X{i}": 10 for i in range(reactions)}, {}, ring)
    job = make_job(model, np.linspace(0, 20, 7), sl.Strang(["r1"]), h, 1, None, None, 10**8)
    a, *others = (run_on(engine, job, range(5, 80)) for engine in ENGINES)
    for b in others:
        np.testing.assert_array_equal(a.samples, b.samples)
        np.testing.assert_array_equal(a.events, b.events)


def test_engines_agree_on_the_last_path_number():
    model, last = sl.models.birth_death(), 2**32 - 1
    found = sl.trajectory(model, 5, seed=1, path=last)
    births = found.time[found.reaction == "birth"]
    np.testing.assert_allclose(5 * births, plain.gap(1, last, 0, np.arange(len(births))).cumsum())
    for engine in ENGINES:
        block = run_on(engine, make_job(model, 5, seed=1), range(last, last + 1))
        assert block.samples[0, 0, 0] == found.state[-1, 0]
