"""Our fast leap beside the peers' approximate methods, at one accuracy, on one thread.

Each peer runs over a ladder of ever finer settings, with output at the end time alone. It is
judged at the fastest one that is not shown to miss the accuracy, which gives it the benefit of the
doubt. Our own step gets no such allowance.
"""

import math
from functools import partial
from typing import NamedTuple

from benchmarks.accuracy import Accuracy, of_independent
from benchmarks.approximate_peers import Method, approximate_peers
from benchmarks.cases import Case
from benchmarks.leaping import Problem, problems
from benchmarks.timing import fill, markdown, per_path, take_turns
from benchmarks.worker import Refused, TooSlow, Worker, workers

SECONDS_TO_RANK, SECONDS_TO_JUDGE = 0.15, 1.0
LIMIT = 3  # seconds, at which a run is ended
LIMIT_IN_THE_RACE = 60  # the same for the chosen peer, so that one slow run does not end the race
ALLOWANCE = 2  # standard errors by which a peer must miss the accuracy to be ruled out
PLAIN_MISS = 5  # the same, for a short run to rule a setting out


class Trial(NamedTuple):
    setting: float
    seconds: float  # for one path
    paths: int
    accuracy: Accuracy

    @property
    def accurate(self) -> bool:
        return self.accuracy.within(ALLOWANCE)


def best_trial(
    problem: Problem, column: int, worker: Worker, ladder: tuple[float, ...]
) -> tuple[Trial | None, dict[float, Exception]]:
    """Return the fastest setting that is not shown to miss, or else the least biased one.

    Short runs rank the settings by speed, and longer ones judge them in that order. Also return
    the settings that failed to run, and why.
    """

    def attempt(setting: float, budget: float, n: int) -> Trial:
        seconds, x = fill(partial(worker.time, setting), budget, n)
        accuracy = of_independent(x[:, -1, column], problem.exact)
        return Trial(setting, seconds / len(x), len(x), accuracy)

    short, misses, failures = [], [], {}
    for setting in ladder:
        try:
            worker.time(setting, 1)  # takes the setting, and warms up
            short.append(attempt(setting, SECONDS_TO_RANK, 2))
        except Refused as error:
            failures[setting] = error
        except TooSlow as error:
            failures[setting] = error
            break  # the settings that follow are stricter still
    for trial in sorted(short, key=lambda trial: trial.seconds):
        if trial.accuracy.within(PLAIN_MISS):
            n = math.ceil(SECONDS_TO_JUDGE / trial.seconds)
            try:
                worker.time(trial.setting, 1)
                trial = attempt(trial.setting, SECONDS_TO_JUDGE, max(n, 2))
            except (Refused, TooSlow) as error:
                failures[trial.setting] = error
                continue
        if trial.accurate:
            return trial, failures
        misses.append(trial)
    return min(misses, key=lambda trial: abs(trial.accuracy.bias), default=None), failures


def against(
    problem: Problem, case: Case, methods: dict[str, Method], title: str
) -> tuple[str, ...]:
    """Print every method's result, and return the row of the fastest accurate one."""
    h, accuracy = problem.step
    column = list(case.model.species).index(problem.species)
    trials, notes = {}, []
    with workers({name: method.set_up for name, method in methods.items()}, LIMIT) as running:
        for name, worker in running.items():
            trial, failures = best_trial(problem, column, worker, methods[name].ladder)
            if trial:
                trials[name] = trial
            for value, error in failures.items():
                notes.append(
                    f"- {name} failed at {methods[name].setting} = {value:g}: {error}"[:200]
                )
        accurate = [name for name, trial in trials.items() if trial.accurate]
        fastest = min(accurate, key=lambda name: trials[name].seconds, default=None)
        timers = {"splitlib": problem.timer(h)}
        if fastest:
            best = trials[fastest]
            running[fastest].limit = LIMIT_IN_THE_RACE
            timers[fastest] = partial(running[fastest].time, best.setting, best.paths // 2 + 1)
        times = {name: per_path(timing) for name, timing in take_turns(timers, 3).items()}

    ours = times["splitlib"]
    rows = [
        (
            title,
            f"h = {h:g}",
            f"{problem.pairs:,} pairs",
            *accuracy.cells(),
            f"{1e6 * ours:,.2f}",
            "",
        )
    ]
    for name, trial in trials.items():
        seconds = min(trial.seconds, times.get(name, math.inf))
        ratio = f"{seconds / ours:,.1f}" if trial.accurate else "misses the accuracy"
        if name == fastest:
            ratio = f"**{ratio}**"
        setting = f"{methods[name].setting} = {trial.setting:g}"
        rows.append(
            (
                name,
                setting,
                f"{trial.paths:,}",
                *trial.accuracy.cells(),
                f"{1e6 * seconds:,.0f}",
                ratio,
            )
        )
    header = (
        problem.label,
        "setting",
        "paths",
        "bias of the mean, %",
        "standard deviation over exact",
        "µs a path",
        "over splitlib",
    )
    print(markdown(header, rows), *notes, "", sep="\n", flush=True)
    name, setting, *_, ratio = next(row for row in rows if row[0] == fastest)
    return problem.label, name, setting, ratio


def measure() -> str:
    header = "", "fastest accurate peer", "setting", "its time over our leap's"
    rows = []
    for problem in problems():
        case = Case(problem.name, problem.model, problem.t, n=1, points=2)
        peers = approximate_peers(case, problem.leaping)
        rows.append(against(problem, case, peers, "splitlib, fast leap"))
    return markdown(header, rows)
