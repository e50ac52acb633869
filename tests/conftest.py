import gc
import signal
from importlib.util import find_spec

import matplotlib
import matplotlib.pyplot as plt
import pytest
from engines import ENGINES, using
from hypothesis import settings

matplotlib.use("agg")
gc.set_threshold(100_000)  # by default, collecting takes half of the time of a trace
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts by ignoring it
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(params=ENGINES)
def engine(request):
    """Make the public functions use each engine in turn."""
    with using(request.param):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Antimony has no wheel on some platforms, and there the tests that read it are skipped."""
    try:
        return (yield)
    except (ImportError, RuntimeError) as error:
        if "needs the 'antimony' package" in str(error) and not find_spec("antimony"):
            pytest.skip("antimony is not installed")
        raise
