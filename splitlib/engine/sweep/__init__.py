"""The fast split for reaction–diffusion, which simulates no single hop.

Within a diffusion turn molecules move independently, so each is placed by a row of exp(hQ).
Within a reaction turn cells are independent, so each runs Gillespie's direct method alone. At the
end of a step this has the distribution of the coupled split, but it is not on the same noise.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from splitlib.compiler import jit
from splitlib.engine.draws import Stream, cumulative_rows
from splitlib.engine.formulas import first_invalid
from splitlib.engine.job import INVALID, PAUSED, Block, Job, Tick
from splitlib.engine.sweep.kernel import MOVE, REACT, SAMPLE, Kernel
from splitlib.engine.sweep.transitions import Transition, transition
from splitlib.engine.tables import Tables
from splitlib.network.spatial import SpatialModel


@dataclass(frozen=True)
class Plan:
    """The passes over the cells that make up one step, and the tables that they draw from."""

    arrays: dict[str, NDArray[Any]]
    reaction_time: float

    @staticmethod
    def of(job: Job) -> "Plan":
        model, schedule = job.model, job.schedule
        if not isinstance(model, SpatialModel) or not schedule.h:
            raise ValueError(
                'coupled=False needs a spatial model, Lie or Strang(["diffusion"]) and h > 0'
            )
        local = model.well_mixed_reactions
        diffusion = schedule.group[-1]
        if schedule.group != (1 - diffusion,) * local + (diffusion,) * len(model.coefficients):
            raise ValueError(
                'coupled=False needs all of "diffusion", and nothing else, as one group'
            )
        if job.cap is not None:
            raise ValueError("coupled=False cannot honour cap=, which acts on single hops")
        steps = np.round(job.times / schedule.h)
        for time in job.times[
            (abs(job.times / schedule.h - steps) > 1e-9 * steps) | (steps > 2**53)
        ]:
            raise ValueError(
                f"with coupled=False, times must be multiples of h={schedule.h:g}, and {time:g} is "
                "inside a step; choose another h, or leave coupled=True"
            )
        # Strang's half turns are never merged, so that a path does not depend on the output times.
        order = (0, 1, 0) if schedule.shift else (0, 1)
        length = {g: schedule.h / order.count(g) for g in order}
        # The tables of the last plan are kept, since a run is often repeated with other seeds.
        earlier = model.compiled.get("transitions", {})
        tables: dict[tuple[int, float], tuple[int, Transition]] = {}
        moves, rows = [], 0
        for species, coefficient in model.coefficients.items():
            if model.parameters[coefficient] < 0:
                raise ValueError(f"parameter {coefficient!r} must not be negative")
            shape, duration = model.space.shape, model.parameters[coefficient] * length[diffusion]
            for i, rates in enumerate(model.space.axes or [model.space.rates]):
                if (i, duration) not in tables:
                    known = earlier.get((i, duration))
                    tables[i, duration] = rows, known[1] if known else transition(rates, duration)
                    rows += shape[i]
                first_row, table = tables[i, duration]
                slot, stride = job.program.slots[species], math.prod(shape[i + 1 :])
                moves += [(MOVE, table.repeats, slot, first_row, stride, shape[i])] * bool(
                    table.repeats
                )
        model.compiled["transitions"] = tables
        passes = [(SAMPLE, 1, 0, 0, 0, 0)]
        for g in order:
            passes += moves if g == diffusion else [(REACT, 1, 0, 0, 0, 0)]
        columns = np.array(passes, np.int64).T.copy()
        names = "kind", "repeats", "slot", "first_row", "stride", "extent"
        matrices = [table.matrix for _, table in tables.values()]
        for matrix in matrices:
            matrix.resize(matrix.shape[0], max(model.space.shape))
        arrays = {
            **dict(zip(names, columns, strict=True)),
            **cumulative_rows(sparse.vstack(matrices, "csr")),
        }
        return Plan(
            {**arrays, "output_step": np.append(steps, -1).astype(np.int64)}, length[1 - diffusion]
        )


def run(job: Job, plan: Plan, paths: range, tick: Tick) -> Block:
    tables, local = Tables.of(job.model), job.program.local_channels
    m = job.memory(
        paths,
        **tables.arrays,
        **plan.arrays,
        **Stream.allocate(),
        reactions=local,
        passes=len(plan.arrays["kind"]),
        reaction_time=plan.reaction_time,
        budget=2**24 // (16 + tables.largest) + 1,
        state=tables.state(job.initial),
        moved=jit.zeros(len(job.initial)),
        rate=jit.zeros(local),
        elapsed=jit.zeros(1),  # in the present cell's reaction turn
        **{
            name: jit.zeros(1, np.int64)
            for name in ("finished", "sampled", "step", "this", "done", "cell")
        },
    )

    def where() -> str:
        cell = min(m.cell[0], len(m.state) - 1)
        return job.where(
            paths[m.finished[0]], max(m.step[0] - 1, 0) * m.h + m.elapsed[0], m.state[cell], cell
        )

    kernel = jit.bind(("sweep", tables.key), partial(Kernel, tables), m)
    while (status := kernel()) == PAUSED:
        if m.events[m.finished[0]] > job.max_events:
            raise job.too_many_events(where())
        tick(m.finished[0] + m.step[0] * m.h / (job.times[-1] or 1))
    if status == INVALID:
        (reaction,) = first_invalid(m.rate)
        raise job.invalid_rate(reaction, m.rate[reaction], where())
    return job.block(m)
