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
from splitlib.core.engine.lanes.memory import LaneMemory, safe_channels
from splitlib.core.engine.sizes import width


class LaneMachine(Machine):
    def __init__(self, job: Job, paths: range, rows: Rows) -> None:
        program, lanes = job.program, width(job.program, len(paths))
        terms = program.size + program.drawing + 10
        run = Run(job, paths, rows, budget=2**26 // (lanes * terms))  # in steps
        self.m = LaneMemory(job, run, lanes, job.schedule.group)
        self.fixed_work, self.event_work = block_work(job, len(paths))
        super().__init__(job, paths, run, jit.bind(Kernel, self.m, program))

    def aim(self, since: float, time: float, events_before: int) -> None:
        super().aim(since, time, events_before)
        self.m.clear()

    def adopt(self, job: Job) -> None:
        super().adopt(job)
        if (safe := safe_channels(job.program, self.run)) != self.m.safe:
            self.m.safe = safe
            self.kernel = jit.bind(Kernel, self.m, job.program)

    def survey(self) -> list[Position]:
        v, slot = self.m.lanes, self.job.program.time_slot
        time = v.clock.numbers.mean(axis=0) if slot is None else v.state.numbers[slot]
        return v.positions(self.paths, time, v.jumps.numbers)
