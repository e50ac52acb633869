"""The fast split for reaction–diffusion, which simulates no single hop.

Within a diffusion turn molecules move independently, so each is placed by a row of exp(hQ).
Within a reaction turn cells are independent, so each runs Gillespie's direct method alone. At the
end of a step this has the distribution of the coupled split, but it is not on the same noise.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from splitlib.core.compiler import jit
from splitlib.core.engine.choices import Choices
from splitlib.core.engine.costs import fixed_work
from splitlib.core.engine.driver import Machine
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Engine, Job, Rows, once
from splitlib.core.network import Model
from splitlib.extensions.space.fast_split.kernel import Kernel, Pass, Passes, SplitMemory
from splitlib.extensions.space.fast_split.transitions import Transition, transition


def engine(job: Job, coefficients: Mapping[str, str]) -> Engine:
    """Check that the job suits the fast split, and lay out its step."""
    schedule, local = job.schedule, job.program.local_channels
    reacting, moving = set(schedule.group[:local]), schedule.group[local:]
    if len(reacting) > 1 or not moving or reacting.intersection(moving):
        raise ValueError(
            'coupled=False needs all the reactions as one group, and all of "diffusion" in others'
        )
    if job.cap is not None:
        raise ValueError("coupled=False cannot honour cap=, which acts on single hops")
    steps = schedule.whole_steps(job.times, "with coupled=False", "leave coupled=True")
    # Strang's half turns are never merged, so that a path does not depend on the output times.
    turns, species = schedule.turns(), dict(zip(coefficients, moving, strict=True))
    length = dict(turns)
    if len(set(turns)) > len(length):
        raise ValueError("coupled=False takes only the turns of Lie and Strang")
    moves, transitions = _moves(job, coefficients, {s: length[g] for s, g in species.items()})
    passes = [Pass(Passes.SAMPLE)]
    for g, _ in turns:
        own = [move for s in species if species[s] == g for move in moves[s]]
        passes += own if g in moving else [Pass(Passes.REACT)]
    reaction_time = next((length[g] for g in length if g not in moving), 0.0)
    return Engine(partial(SplitMachine, Passes(passes, transitions, reaction_time), steps), 1)


def _last_tables(model: Model) -> dict[tuple[int, float], Transition]:
    """The tables of the last plan are kept, since a run is often repeated with other seeds."""
    return {}


def _moves(
    job: Job, coefficients: Mapping[str, str], turn: Mapping[str, float]
) -> tuple[dict[str, list[Pass]], Choices]:
    """Return a pass along each axis for each species' `turn`, and the tables for them."""
    model = job.model
    earlier, shape = once(_last_tables, model), model.space.shape
    tables: dict[tuple[int, float], Transition] = {}
    first_row, rows = {}, 0
    moves: dict[str, list[Pass]] = {species: [] for species in coefficients}
    for species, coefficient in coefficients.items():
        if coefficient in job.by_path:
            raise ValueError(
                f"with coupled=False, {coefficient!r} must be the same on every path, since each "
                "value needs its own table; run once for each value, or leave coupled=True"
            )
        if model.parameters[coefficient] < 0:
            raise ValueError(f"parameter {coefficient!r} must not be negative")
        duration = model.parameters[coefficient] * turn[species]
        for i, rates in enumerate(model.space.axes or [model.space.rates]):
            key = i, duration
            if key not in tables:
                tables[key], first_row[key] = earlier.get(key) or transition(rates, duration), rows
                rows += shape[i]
            slot, stride = job.slots[species], math.prod(shape[i + 1 :])
            if repeats := tables[key].repeats:
                move = Pass(Passes.MOVE, repeats, slot, first_row[key], stride, shape[i])
                moves[species].append(move)
    earlier.clear()
    earlier.update(tables)
    matrices = [table.matrix for table in tables.values()]
    for matrix in matrices:
        matrix.resize(matrix.shape[0], max(shape))
    return moves, Choices(sparse.vstack(matrices, "csr"))


class SplitMachine(Machine):
    def __init__(
        self, passes: Passes, steps: NDArray[np.int64], job: Job, paths: range, rows: Rows
    ) -> None:
        self.m = SplitMemory(job, paths, rows, passes, steps)
        self.fixed_work = len(paths) * fixed_work(job)
        self.steps = int(steps[-1])
        """How many the present run takes."""
        super().__init__(job, paths, self.m.run, jit.bind(Kernel, self.m, job.program))

    def aim(self, since: float, time: float, events_before: int) -> None:
        super().aim(since, time, events_before)
        self.m.output_step.numbers[0] = round(time / self.job.schedule.h)
        self.steps = round((time - since) / self.job.schedule.h)

    def survey(self) -> list[Position]:
        m, done = self.m, self.run.finished.numbers[0]
        cell = min(m.cell.numbers[0], self.job.model.cells - 1)
        at = Position(
            path=self.paths[done],
            number=self.run.path.numbers[0],
            time=max(m.step.numbers[0] - 1, 0) * self.job.schedule.h + m.elapsed.numbers[0],
            events=self.run.events.numbers[done],
            state=m.state.numbers[cell],
            rates=m.rate.numbers,
            cell=cell,
        )
        return [at]

    def work(self, events: int) -> float:
        job, program, group = self.job, self.job.program, self.job.schedule.group
        per_cell, per_step = 10 + 8 * program.local_channels, 0.0
        hops = range(program.local_channels, len(program.channels))
        for g, _ in job.schedule.turns():
            if moving := [program.channels[r].change[0][0] for r in hops if group[r] == g]:
                placed = np.minimum(self.run.samples.numbers[..., moving], 100).sum(axis=(2, 3))
                per_step += 12 * len(job.model.space.shape) * placed.mean()
            else:
                per_step += job.model.cells * per_cell
        own = len(self.paths) * self.steps * per_step + 2 * events * per_cell
        return 1e-9 * own
