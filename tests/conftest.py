import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

from splitlib.engine import choose, lanes, queue

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(params=[lanes, queue], ids=["lanes", "queue"])
def engine(request, monkeypatch):
    """Make the public functions use each engine in turn."""
    monkeypatch.setattr(choose, "pick", lambda job, paths: request.param)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
