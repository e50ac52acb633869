"""What a short call costs outside its kernel."""

import splitlib as sl
from benchmarks.timing import markdown, race

CALLS, PATHS = 500, 200


def measure() -> str:
    model = sl.models.birth_death()
    paths = sl.Paths(model, n=PATHS, seed=1, threads=1)
    ((_, machine),) = paths.ensemble._pools[None]._machines_for(1)

    def kernel_alone() -> None:
        machine.aim(paths.time, paths.time, 0)
        machine.kernel()

    calls = {
        "run": lambda: paths.run(paths.time),
        "kernel": kernel_alone,
        "simulate": lambda: sl.simulate(model, 1, seed=1),
    }
    best = race({key: lambda f=f: [f() for _ in range(CALLS)] for key, f in calls.items()}, 9)
    each = {key: 1e6 * seconds / CALLS for key, (seconds, _) in best.items()}
    rows = [
        (f"`run` of {PATHS} live paths, outside the kernel", f"{each['run'] - each['kernel']:.0f}"),
        ("Loading and storing those paths", f"{each['kernel']:.0f}"),
        ("The smallest `simulate`", f"{each['simulate']:.0f}"),
    ]
    return markdown(("a short call", "µs"), rows)
