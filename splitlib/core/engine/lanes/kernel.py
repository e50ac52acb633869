"""The lane engine's kernel: in each step, every path fires one channel or reaches an alarm."""

import math
from collections.abc import Sequence
from functools import partial

from splitlib.core.compiler import Value, Variable, trace as tr
from splitlib.core.engine import noise
from splitlib.core.engine.clocks import FRESH, clocks_of, waiting
from splitlib.core.engine.driver import Status
from splitlib.core.engine.events import Events
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.integral import Wait
from splitlib.core.engine.lanes.channels import Looped, Unrolled
from splitlib.core.engine.lanes.memory import NEVER, NOBODY, LaneMemory, Lanes
from splitlib.core.engine.program import Program
from splitlib.core.engine.rounding import Firing, Path
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.engine.state import Saved, Transfer
from splitlib.core.engine.timeline import Timeline


class Steps:
    """Traces the parts of a step, which the leap's kernel also uses."""

    def __init__(self, m: LaneMemory, program: Program) -> None:
        self.m, self.run, self.program, self.groups = m, m.run, program, range(m.groups)
        self.channels = Looped(m, program, m.loops) if m.loops else Unrolled(m, program)

    def scope(self, v: Lanes) -> Scope:
        return Scope(v.state, v.constants or self.run.constants)

    def timeline(self, v: Lanes) -> Timeline:
        agenda, scope = v.timing.agenda, self.scope(v)
        events = Events(self.program, self.run, agenda, scope, v.path, v.jumps, v.highest)
        return Timeline(v.timing, events, len(self.groups))

    def fire(self, v: Lanes) -> None:
        """Fire the chosen channel, and draw the uniform number for its next gap."""
        fired, index = v.fired[0], self.channels.count(v)
        for r in self.program.drawn:
            with tr.each_lane(fired == r) as j:
                self.timeline(v).events.lane(j).add_products(r, index.lane(j))
        if not self.m.loops:  # unrolled code goes first, to free its registers for the noise
            self.channels.apply(v, fired)
        v.jumps[0] += (fired > NOBODY).to_int()
        v.draw[0] = noise.uniforms(self.run.seed, v.path[0], fired, index)[0]
        if self.m.loops:  # a loop goes last, so that its scalar work overlaps with the noise
            self.channels.apply(v, fired)

    def note_rounding(self, v: Lanes, firing: Firing, alarm: Value | float) -> None:
        """The chosen channel must be in `fired`, where a rival that ties may take its place."""
        with tr.when((soon := firing.is_soon()).any(), likely=False):
            limit = tr.smaller(v.deadline[0], alarm)
            with tr.each_lane(soon & (v.path[0] != NOBODY) & (v.fired[0] != NOBODY)) as j:
                lane = v.lane(j)
                path = Path(
                    lane.place[0],
                    limit.lane(j),
                    lane.jumps[0],
                    lane.streak,
                    len(firing.now),
                    lambda r: (self.m.group[r], lane.rate[r], lane.due[r]),
                )
                lane.fired[0] = self.run.rounding.take(path, lane.fired[0], firing.time.lane(j))

    def draw(self, v: Lanes, quotient: Value | None = None) -> None:
        reach = v.totals.reach if v.totals and not self.m.bare else None
        self.channels.give(v, noise.exponential(v.draw[0], quotient), reach)

    def post(self, lane: Lanes, time: Value) -> None:
        """Bring one lane's ledger, if there is one, up to a `time` before its next firing."""
        if self.run.ledger and lane.totals:
            left = partial(self.left, lane, time)
            self.run.ledger.post(lane.totals, lane.count, lane.place[0], left, time)

    def left(self, v: Lanes, time: Value, r: Value) -> Value:
        """Return the operational time that a channel has left, if there is one clock."""
        return self.run.integrals.left(v.state, r, Wait(v.rate[r], v.due[r]), time, time)

    def pass_knots(self, v: Lanes, time: Value) -> None:
        """Post each ledger at all its knots before `time`, which is when the path next fires."""
        if self.run.ledger and (totals := v.totals):
            with tr.each_lane(time > totals.knot[0]) as j:
                knot = totals.knot.lane(j)
                with tr.loop(lambda: knot[0] < time.lane(j)):
                    self.post(v.lane(j), knot[0])

    def sample(self, lane: Lanes, time: Value) -> Value:
        """Record one lane's state at each output time before `time`. Return if that was all."""
        run, slots, done = self.run, self.program.n_slots, Variable(lane.sampled[0])
        if run.state:  # whose one output is the row that it is stored in
            return time > lane.deadline[0]
        place = lane.place[0]
        with tr.loop(lambda: run.times[done] < time):
            row = run.samples.at((place * run.n_times + done) * slots)
            with tr.span(0, slots) as s:
                row[s] = lane.state[s]
            done.set(done + 1)
        lane.sampled[0], lane.deadline[0] = done, run.times[done]
        return done == run.n_times

    def end(self, lane: Lanes, clocks: Sequence[Value]) -> None:
        """Hand in a lane's path, if it has one, and leave the kernel after the last."""
        run, place = self.run, lane.place[0]
        with tr.when(lane.path[0] != NOBODY):
            run.events[place], run.peak[place] = lane.jumps[0], lane.highest[0]
            if run.state:
                self.store(lane, clocks)
            run.finished[0] += 1
            tr.finish_if(run.finished[0] == run.n_paths, Status.DONE)
        lane.path[0] = NOBODY

    def take_next_path(self, lane: Lanes) -> None:
        """Start or load the next path. If there is none, nothing is ever due in this lane."""
        self.start(lane)
        if self.run.state:
            tr.either(self.goes_on(lane), partial(self.load, lane), partial(self.first_gaps, lane))
        else:
            self.first_gaps(lane)

    def start(self, lane: Lanes) -> None:
        m, run = self.m, self.run
        more, place = m.started[0] < run.n_paths, tr.smaller(m.started[0], run.n_paths - 1)
        m.started[0] += more.to_int()
        lane.path[0], lane.fired[0] = tr.select(more, run.first_path + place, NOBODY), NOBODY
        lane.sampled[0], lane.deadline[0] = 0, tr.select(more, run.times[0], math.inf)
        lane.place[0], lane.jumps[0], lane.highest[0] = place, 0, 0.0
        lane.streak[0] = 0
        self.channels.invalidate()
        for g in self.groups:
            lane.clock[g] = run.clocks[g]
        with tr.span(0, self.program.n_slots) as s:
            lane.state[s] = run.initial_of(place)[s]
        if lane.constants:
            with tr.span(0, run.constants_stride) as i:
                lane.constants[i] = run.constants_of(place)[i]
        if run.ledger and lane.totals:
            lane.totals.interval[0] = 0
            lane.totals.knot[0] = tr.select(more, run.ledger.knots[0], math.inf)
        if self.program.timed:
            self.timeline(lane).reset(more)

    def first_gaps(self, v: Lanes) -> None:
        """Start the channels of a new path."""
        with tr.span(0, len(self.program.channels)) as r:
            v.rate[r], v.count[r] = FRESH, 0
            gap = noise.gap(self.run.seed, v.path[0], r, 0)
            v.due[r] = tr.select(v.path[0] != NOBODY, waiting(gap), NEVER)
            if v.totals:
                v.totals.extra[r], v.totals.reach[r] = 0.0, gap

    # The rest serves live paths, which have a `State`.

    def saved(self, lane: Lanes) -> Saved:
        return self.run.saved(lane.place[0], self.program)

    def goes_on(self, lane: Lanes) -> Value:
        return (lane.path[0] != NOBODY) & self.saved(lane).holds("begun")

    def load(self, lane: Lanes) -> None:
        """After `start`, give a lane the state of its path, in place of first gaps."""
        run, saved = self.run, self.saved(lane)
        saved.resume(run.seed, [run.clocks[g] for g in self.groups], self.m.group, run.integrals)
        self._transfer(lane, saved.read)
        if lane.speed:
            saved.read("speed", lane.speed, len(self.program.channels))
        lane.deadline[0] = saved.end(lane.deadline[0])
        if self.program.timed:
            lane.timing.woke[0] = saved.is_touched("changed").to_int()

    def store(self, lane: Lanes, clocks: Sequence[Value]) -> None:
        for g in self.groups:
            lane.clock[g] = clocks[g]
        self._transfer(lane, self.saved(lane).write)
        self.saved(lane).close(self.run.times[0])

    def _transfer(self, lane: Lanes, move: Transfer) -> None:
        assert lane.totals
        channels = len(self.program.channels)
        move("path", lane.path)
        move("jumps", lane.jumps)
        move("highest", lane.highest)
        move("clock", lane.clock, len(self.groups))
        move("slots", lane.state, self.program.width)
        move("rate", lane.rate, channels)
        move("due", lane.due, channels)
        move("count", lane.count, channels)
        move("extra", lane.totals.extra, channels)
        move("reach", lane.totals.reach, channels)
        self.timeline(lane).transfer(move)


class Kernel(Steps):
    """Traces the kernel."""

    def __init__(self, m: LaneMemory, program: Program) -> None:
        super().__init__(m, program)
        self.clocks = clocks_of(len(self.groups), m.run.h, m.run.lead)
        # Waking up comes first, since the kernel may pause inside it.
        first = [self.wake, self.choose_or_wait] if self.program.timed else [self.choose]
        with tr.span(0, m.run.budget):
            # Short passes over independent vectors let the CPU overlap their long latencies.
            for stage in *first, self.fire, self.divide, lambda v: self.draw(v, v.quotient[0]):
                with tr.span(0, m.n_lanes // WIDTH) as i:
                    stage(m.lanes.columns(i * WIDTH, WIDTH, m.n_lanes))
        tr.finish(Status.PAUSED)

    def divide(self, v: Lanes) -> None:
        v.quotient[0] = noise.quotient(v.draw[0])

    def choose(self, v: Lanes) -> None:
        """Choose the next channel to fire, and take the samples that are due before then."""
        now = [v.clock[g] for g in self.groups]
        coming = self.channels.update(v, self.scope(v), None)
        v.fired[0], later, time = self.clocks.advance(now, coming.due, coming.who)
        self.note_rounding(v, Firing(now, coming.due, later, time), math.inf)
        self.move_on(v, later, time)

    def move_on(self, v: Lanes, clocks: list[Value], time: Value) -> None:
        before = [v.clock[g] for g in self.groups]
        for g in self.groups:
            v.clock[g] = clocks[g]
        self.pass_knots(v, time)
        self.take_samples(v, time, before)

    def take_samples(self, v: Lanes, time: Value, clocks: Sequence[Value]) -> None:
        """A path that has all its samples gives its lane to the next. It ends at its `clocks`."""
        with tr.each_lane(time > v.deadline[0]) as j:
            lane = v.lane(j)
            with tr.when(self.sample(lane, time.lane(j))):
                self.end(lane, [clock.lane(j) for clock in clocks])
                self.take_next_path(lane)

    # The rest serves models with events, or with rates that depend on time.

    def wake(self, v: Lanes) -> None:
        """A path that stops gives its lane to the next, which must wake up in its turn."""
        timeline, again = self.timeline(v), Variable(True)
        timeline.look(v.path[0] != NOBODY)
        with tr.loop(again.get):
            timeline.wake(self.channels.invalidate)
            stopped = timeline.events.stopped() & (v.path[0] != NOBODY)
            again.set(stopped.any())
            if self.program.stop_slot is not None:
                if self.run.state:
                    self.finish_firing(v, stopped)
                clocks = [v.clock[g] for g in self.groups]
                self.take_samples(v, tr.select(stopped, math.inf, -math.inf), clocks)

    def finish_firing(self, v: Lanes, paths: Value) -> None:
        """A channel may get its new gap only in the next update, which these `paths` never see."""
        with tr.each_lane(paths & (v.fired[0] != NOBODY)) as j:
            lane, r = v.lane(j), v.fired[0].lane(j)
            lane.due[r], lane.rate[r] = lane.draw[0], FRESH

    def choose_or_wait(self, v: Lanes) -> None:
        """Like `choose`, but a path whose alarm comes first goes there, and fires nothing."""
        timeline, in_use = self.timeline(v), v.path[0] != NOBODY
        now = [v.clock[g] for g in self.groups]
        coming = self.channels.update(v, timeline.scope, timeline.window(now))
        v.fired[0], later, time = self.clocks.advance(now, coming.due, coming.who)
        alarm = tr.select(in_use, timeline.next_alarm(coming.loose), math.inf)
        self.note_rounding(v, Firing(now, coming.due, later, time), alarm)
        wakes = in_use & ~(time < alarm)
        clocks = [Variable(clock) for clock in later]
        with tr.when(wakes.any() | (len(clocks) == 1)):  # one clock costs less than a branch
            for clock, stopped in zip(clocks, self.clocks.at(alarm, now, coming.due), strict=True):
                clock.set(tr.select(wakes, stopped, clock))
        time = tr.smaller(alarm, time)
        v.fired[0], v.timing.woke[0] = tr.select(wakes, NOBODY, v.fired[0]), wakes.to_int()
        timeline.move_to(tr.select(in_use, tr.larger(time, timeline.now), 0.0))
        self.move_on(v, [clock.get() for clock in clocks], time)
