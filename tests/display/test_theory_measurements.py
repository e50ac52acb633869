import numpy as np
import pytest
from hypothesis import given, strategies as st
from tolerances import agrees

import splitlib as sl
from splitlib.display.paper import lemmas, readout

MODEL, LIE = sl.models.birth_death(), sl.Lie(["birth"])


@given(st.sampled_from([sl.Lie, sl.Strang]), st.floats(0, 9), st.floats(0.1, 3))
def test_the_kernel_integral(method, t, h):
    midpoints = (np.arange(10**5) + 0.5) * t / 10**5
    switches = 2 * t / h + 1
    expected = method.kernel(midpoints, h).mean() * t
    assert method.kernel_integral(t, h) == pytest.approx(expected, abs=switches * t / 10**5 + 1e-12)


@given(
    st.lists(st.tuples(st.floats(0.01, 2), st.integers(-9, 9).filter(bool)), min_size=2),
    st.floats(0.1, 2),
)
def test_the_kernel_bound_with_total_variation(pieces, h):
    lengths, f = np.array([*pieces, (0.0123, 10)]).T
    assert lemmas.kernel_ratios(np.append(0, lengths.cumsum()), f, LIE, h)[0] <= 1


def test_the_kernel_itself_breaks_the_quadratic_form():
    ratios = lemmas.kernel_bound(MODEL, 8, LIE, h=[1 / 64], n=2, seed=1)
    expected = 8 / np.sqrt(2 * 8 / 64)
    assert ratios.value.sel(curve="f = σ, quadratic variation").item() == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.slow
def test_stopping_identities_hold_and_the_control_fails():
    table = lemmas.stopping_identities(MODEL, 3.3, LIE, "death", h=2, n=20_000, seed=1, cap=999)
    *identities, control = (row[-1] for row in table.rows)
    assert identities[:3] == ["yes"] * 3 and {*identities} <= {"yes", "cannot tell"}
    assert control.startswith("no")


def test_too_few_paths_confirm_no_identity():
    table = lemmas.stopping_identities(MODEL, 3.3, LIE, "death", h=2, n=10, seed=1, cap=999)
    assert "yes" not in [row[-1] for row in table.rows]


def test_the_sup_sees_a_difference_however_short():
    x = np.array([[0, -1, 5], [1, 0, 7]])
    y = np.array([[0, -1, 5], [1 + 2**-30, 0, 7]])
    assert lemmas.path_errors(x, y, 2) == (4, 2**-29)


def test_the_late_read_out_matches_its_reference_only_against_the_later_exact_path():
    phases = readout.measure(MODEL, 100, ["birth"], h=[1, 0.25], n=40_000, seed=1, phases=[0.25])
    for name in readout.LATER, readout.LIE:
        at = phases[name].sel(phase=0.25)
        reference_se = at.mse_se * np.sqrt(2)  # the reference has 20,000 paths
        assert agrees(at.mse, at.mse_se, [0.097, 0.021], reference_se) == (name == readout.LATER)
    explorer = readout.explore_phase(
        readout.measure(MODEL, 4, ["birth"], h=[1, 0.5], n=400, seed=1)
    )
    before = explorer.image.value
    explorer.controls["phase"].value = 0.25
    assert explorer.image.value != before


@pytest.mark.parametrize("h", [0, 0.5])
def test_bare_trajectories_are_those_of_the_public_function(h):
    for i, bare in enumerate(lemmas.trajectories(MODEL, 3, LIE, h=h, n=3, seed=4, cap=55)):
        labelled = sl.trajectory(MODEL, 3, LIE, h=h, seed=4, cap=55, path=i)
        for name, values in bare._asdict().items():
            np.testing.assert_array_equal(values, labelled[name])
