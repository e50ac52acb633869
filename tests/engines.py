"""Force a run onto one of the engines, all of which must give the same paths."""

from contextlib import contextmanager
from unittest.mock import patch

from splitlib.core.engine import dispatch, lanes, queue, sizes

ENGINES = ["unrolled lanes", "looped lanes", "row", "graph"]


@contextmanager
def using(engine):
    machine = lanes.LaneMachine if "lanes" in engine else queue.QueueMachine
    in_a_row, most = queue.in_a_row, 0 if engine == "looped lanes" else 99
    with (
        patch.object(dispatch, "pick", lambda job, paths: machine),
        patch.multiple(sizes, UNROLLED=most, UNROLLED_NARROW=most),
        patch.object(queue, "in_a_row", lambda job: engine != "graph" and in_a_row(job)),
    ):
        yield
