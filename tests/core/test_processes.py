"""What only a separate process can show: imports, interrupts, the cache and other CPUs."""

import os
import platform
import signal
import subprocess
import sys
import time

import pytest

RUN = """
import splitlib as sl
model = sl.models.dimerization()
print(sl.simulate(model, [3, 30], sl.Strang(["birth"]), h=0.3, n=64, seed=1).values.tolist())
print(sl.trajectory(model, 30, seed=1).time.values.tolist())
"""


def start(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-W", "error", "-c", code],
        env={**os.environ, **{key: str(value) for key, value in environment.items()}},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output(process):
    out, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    return out


@pytest.fixture(scope="module")
def expected():
    return output(start(RUN))


def test_import_is_light():
    loaded = output(start("import sys, splitlib; print(*sys.modules)")).split()
    assert not {"matplotlib", "ipywidgets", "libsbml", "sympy", "antimony"} & set(loaded)
    tiers = {name.split(".")[1] for name in loaded if name.startswith("splitlib.")}
    assert tiers == {"core", "models", "plain", "_version"}


@pytest.mark.slow
def test_the_cache_survives_two_processes_and_damage(tmp_path, expected):
    pair = [start(RUN, SPLITLIB_CACHE_DIR=tmp_path) for _ in range(2)]
    assert [output(process) for process in pair] == [expected] * 2
    no_compiler = "from splitlib.core.compiler import jit; jit._compile = None" + RUN
    assert output(start(no_compiler, SPLITLIB_CACHE_DIR=tmp_path)) == expected
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:500])
    assert output(start(RUN, SPLITLIB_CACHE_DIR=tmp_path)) == expected


def test_a_home_that_cannot_be_written(tmp_path, expected):
    (tmp_path / ".cache").touch()  # permissions alone would not stop root
    tmp_path.chmod(0o555)
    assert output(start(RUN, HOME=tmp_path, XDG_CACHE_HOME="", SPLITLIB_CACHE_DIR="")) == expected


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 instruction set")
def test_the_oldest_instruction_set_gives_the_same_bits(expected):
    assert output(start(RUN, SPLITLIB_CPU="x86-64")) == expected


@pytest.mark.parametrize(
    "call",
    [
        "sl.simulate(model, 1e12, max_events=10**15)",
        "sl.simulate(model, 1e12, n=4096, threads=2, max_events=10**15)",
        "sl.convergence(model, 1, sl.Lie('birth'), h=1, n=4 * 10**9)",
    ],
)
def test_ctrl_c_ends_a_run_that_would_take_hours(call):
    process = start(
        "import signal, splitlib as sl; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"model = sl.models.birth_death(); print(flush=True); {call}"
    )
    try:
        process.stdout.readline()
        time.sleep(1.5)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_run_shows_a_bar(progress):
    code = (
        "import splitlib as sl; sl.core.sampling.blocks._BAR_AFTER_SECONDS = 0\n"
        f"sl.simulate(sl.models.birth_death(), 100, n=2000, progress={progress})"
    )
    assert ("2,000 paths" in start(code, SPLITLIB_PROGRESS=1).communicate()[1]) == progress
