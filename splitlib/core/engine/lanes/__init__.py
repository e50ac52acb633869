"""The lane engine: the next reaction method on many paths at once, one in each SIMD lane.

A step looks at every reaction, so it costs in proportion to the network.
Use it for small networks and many paths. A lane whose path ends takes the next path.
"""

from splitlib.core.compiler import jit
from splitlib.core.engine.costs import block_work
from splitlib.core.engine.driver import Machine, Run
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Job, Rows
from splitlib.core.engine.lanes.kernel import Kernel
from splitlib.core.engine.lanes.memory import LaneMemory
from splitlib.core.engine.program import Program
from splitlib.core.engine.sizes import width


def safe_channels(program: Program, run: Run) -> tuple[bool, ...]:
    """With a moderate coefficient, a mass-action rate of counts is valid, and needs no check."""
    constants = run.constants.numbers
    signed = {slot for slot, least in program.real_valued.items() if least < 0}
    moderate = (constants.min(axis=0) >= 0) & (constants.max(axis=0) < 1e200)
    return tuple(
        c.coefficient is not None
        and bool(moderate[c.coefficient])
        and max(c.reads(), default=0) < program.n_species
        and signed.isdisjoint(c.reads())
        for c in program.channels
    )


class LaneMachine(Machine):
    def __init__(self, job: Job, paths: range, rows: Rows) -> None:
        program, group, lanes = job.program, job.schedule.group, width(job.program, len(paths))
        terms = program.size + program.drawing + 10
        run = Run(job, paths, rows, budget=2**26 // (lanes * terms))  # in steps
        self.m = LaneMemory(job, run, lanes, group)
        self.fixed_work, self.event_work = block_work(job, len(paths))
        kernel = jit.bind(Kernel, self.m, program, group, safe_channels(program, run))
        super().__init__(job, paths, run, kernel)

    def aim(self, since: float, time: float, events_before: int) -> None:
        super().aim(since, time, events_before)
        self.m.clear()

    def survey(self) -> list[Position]:
        v, slot = self.m.lanes, self.job.program.time_slot
        time = v.clock.numbers.mean(axis=0) if slot is None else v.state.numbers[slot]
        return v.positions(self.paths, time, v.jumps.numbers)

    def work(self, events: int) -> float:
        return events * self.event_work
