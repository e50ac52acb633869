"""The fast split for reaction–diffusion, which simulates no single hop.

Within a diffusion turn molecules move independently, so each is placed by a row of exp(hQ).
Within a reaction turn cells are independent, so each runs Gillespie's direct method alone. At the
end of a step this has the distribution of the coupled split, but it is not on the same noise.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from splitlib.core.compiler import jit
from splitlib.core.engine.dispatch import fixed_work
from splitlib.core.engine.draws import Choices
from splitlib.core.engine.driver import drive
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Block, Engine, Job, Tick, once
from splitlib.core.engine.tables import tables_of
from splitlib.core.network import Model
from splitlib.extensions.space.fast_split.kernel import Kernel, Pass, Passes, SplitMemory
from splitlib.extensions.space.fast_split.transitions import Transition, transition


def engine(job: Job, coefficients: Mapping[str, str]) -> Engine:
    """Check that the job suits the fast split, and lay out its step."""
    schedule = job.schedule
    local, diffusion = job.program.local_channels, schedule.group[-1]
    if schedule.group != (1 - diffusion,) * local + (diffusion,) * len(coefficients):
        raise ValueError('coupled=False needs all of "diffusion", and nothing else, as one group')
    if job.cap is not None:
        raise ValueError("coupled=False cannot honour cap=, which acts on single hops")
    steps = schedule.whole_steps(job.times, "with coupled=False", "leave coupled=True")
    # Strang's half turns are never merged, so that a path does not depend on the output times.
    order = (0, 1, 0) if schedule.shift else (0, 1)
    length = {g: schedule.h / order.count(g) for g in order}
    moves, transitions = _moves(job, coefficients, length[diffusion])
    passes = [Pass(Passes.SAMPLE)]
    for g in order:
        passes += moves if g == diffusion else [Pass(Passes.REACT)]
    return Engine(partial(run, Passes(passes, transitions, length[1 - diffusion], steps)), 1)


def _last_tables(model: Model) -> dict[tuple[int, float], Transition]:
    """The tables of the last plan are kept, since a run is often repeated with other seeds."""
    return {}


def _moves(job: Job, coefficients: Mapping[str, str], turn: float) -> tuple[list[Pass], Choices]:
    """Return a pass for each species and axis of a diffusion turn, and the tables for them."""
    model = job.model
    earlier, shape = once(_last_tables, model), model.space.shape
    tables: dict[tuple[int, float], Transition] = {}
    first_row, rows = {}, 0
    moves: list[Pass] = []
    for species, coefficient in coefficients.items():
        if coefficient in job.by_path:
            raise ValueError(
                f"with coupled=False, {coefficient!r} must be the same on every path, since each "
                "value needs its own table; run once for each value, or leave coupled=True"
            )
        if model.parameters[coefficient] < 0:
            raise ValueError(f"parameter {coefficient!r} must not be negative")
        duration = model.parameters[coefficient] * turn
        for i, rates in enumerate(model.space.axes or [model.space.rates]):
            key = i, duration
            if key not in tables:
                tables[key], first_row[key] = earlier.get(key) or transition(rates, duration), rows
                rows += shape[i]
            slot, stride = job.slots[species], math.prod(shape[i + 1 :])
            if repeats := tables[key].repeats:
                moves.append(Pass(Passes.MOVE, repeats, slot, first_row[key], stride, shape[i]))
    earlier.clear()
    earlier.update(tables)
    matrices = [table.matrix for table in tables.values()]
    for matrix in matrices:
        matrix.resize(matrix.shape[0], max(shape))
    return moves, Choices(sparse.vstack(matrices, "csr"))


def run(passes: Passes, job: Job, paths: range, tick: Tick) -> Block:
    tables = tables_of(job.program)
    m = SplitMemory(job, paths, tables, passes)

    def survey() -> list[Position]:
        done, cell = m.run.finished.numbers[0], min(m.cell.numbers[0], job.model.cells - 1)
        time = max(m.step.numbers[0] - 1, 0) * job.schedule.h + m.elapsed.numbers[0]
        events = m.run.events.numbers[done]
        return [Position(paths[done], time, events, m.state.numbers[cell], m.rate.numbers, cell)]

    kernel = jit.bind(Kernel, m, job.program)
    block = drive(job, paths, m.run, kernel, survey, tick)
    return replace(block, work=len(paths) * _work(job, block))


def _work(job: Job, block: Block) -> float:
    """Return the mean work of the paths."""
    program, schedule = job.program, job.schedule
    moving = [hop.change[0][0] for hop in program.channels[program.local_channels :]]
    placed = np.minimum(block.samples[..., moving], 100).sum(axis=(2, 3)).mean()
    per_cell, order = 10 + 8 * program.local_channels, (0, 1, 0) if schedule.shift else (0, 1)
    moves = order.count(schedule.group[-1]) * len(job.model.space.shape)
    turns = order.count(1 - schedule.group[-1])
    per_step = turns * job.model.cells * per_cell + moves * 12 * placed
    own = job.times[-1] / schedule.h * per_step + 2 * block.events.mean() * per_cell
    return fixed_work(job) + 1e-9 * own
