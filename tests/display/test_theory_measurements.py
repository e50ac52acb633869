import numpy as np
import pytest
from hypothesis import given, strategies as st

import splitlib as sl
from splitlib.display.paper import jumps

MODEL, LIE = sl.models.birth_death(), sl.Lie(["birth"])


@given(st.sampled_from([sl.Lie, sl.Strang]), st.floats(0, 9), st.floats(0.1, 3))
def test_the_kernel_integral(method, t, h):
    midpoints = (np.arange(10**5) + 0.5) * t / 10**5
    switches = 2 * t / h + 1
    expected = method.kernel(midpoints, h).mean() * t
    assert method.kernel_integral(t, h) == pytest.approx(expected, abs=switches * t / 10**5 + 1e-12)


@pytest.mark.parametrize("h", [0, 0.5])
def test_bare_trajectories_are_those_of_the_public_function(h):
    for i, bare in enumerate(jumps.trajectories(MODEL, 3, LIE, h=h, n=3, seed=4, cap=55)):
        labelled = sl.trajectory(MODEL, 3, LIE, h=h, seed=4, cap=55, path=i)
        for name, values in bare._asdict().items():
            np.testing.assert_array_equal(values, labelled[name])
