"""SPLITLIB_CPU: a name either works or raises, and LLVM prints nothing."""

import platform

import llvmlite.binding as llvm
import pytest

import splitlib as sl
from splitlib.core.compiler import jit
from splitlib.core.engine import costs, sizes
from splitlib.core.sampling.arguments import make_job

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 instruction sets")
FOREIGN = "haswell" if platform.machine() in ("aarch64", "arm64") else "neoverse-n1"


@pytest.fixture
def run(monkeypatch, tmp_path, capfd):
    """Return a function that compiles afresh for a CPU name, and simulates."""

    def simulate(name):
        monkeypatch.setenv("SPLITLIB_CPU", name)
        monkeypatch.setattr(jit, "_kernels", {})
        return sl.simulate(sl.models.dimerization(), 30, n=64, seed=1).values.tolist()

    monkeypatch.setenv("SPLITLIB_CACHE_DIR", str(tmp_path))
    yield simulate
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["hasswell", "native", "help", "-h", " ", "i686", FOREIGN])
def test_a_name_that_is_not_listed_raises(run, name):
    with pytest.raises(ValueError, match=f"SPLITLIB_CPU is '{name}', but must be one of generic"):
        run(name)


@on_x86
def test_features_that_the_host_lacks_are_switched_off(run, monkeypatch):
    monkeypatch.setattr(jit, "_host", lambda: ("skylake", "+avx2,-avx512f,-gfni"))
    monkeypatch.setenv("SPLITLIB_CPU", "x86-64-v4")
    assert jit.cpu_and_features() == ("x86-64-v4", "-avx512f,-gfni")


@on_x86
@pytest.mark.parametrize("name", ["x86-64-v2", "x86-64-v3", "x86-64-v4"])
def test_a_cpu_with_other_instructions_gives_the_same_paths(run, name):
    assert run(name) == run("")


def test_usable_names_give_the_same_paths_after_a_bad_one(run):
    with pytest.raises(ValueError, match="unset it"):
        run("nonsense")
    assert run("generic") == run(llvm.get_host_cpu_name()) == run("")


def test_the_kernel_depends_on_the_cpu_but_the_counted_work_does_not(monkeypatch):
    hops = {f"r{i}": (f"X{i} -> X{(i + 1) % 20}", f"X{i}") for i in range(20)}
    model = sl.Model({f"X{i}": 10 for i in range(20)}, {}, hops)
    job = make_job(model, 1, None, None, 1, None, None, 10**8, None)
    found = []
    for features in "+avx512f", "-avx512f":
        monkeypatch.setattr(jit, "cpu_and_features", lambda features=features: ("", features))
        found.append((sizes.is_unrolled(job.program), costs.exact_work(job, 1000)))
    assert found == [(True, found[0][1]), (False, found[0][1])]


def test_a_kernel_that_is_used_again_is_the_one_that_would_be_traced(engine, monkeypatch):
    """These networks have the same shapes of rate, and differ in all else that a trace reads."""
    sources = []
    monkeypatch.setattr(jit, "_kernels", {})
    monkeypatch.setattr(jit, "_load", lambda source: sources.append(source) or (lambda *_: source))
    bind = jit.bind

    def check(write, memory, *settings):
        assert bind(write, memory, *settings)() == jit._trace(write, memory, settings)
        raise InterruptedError

    monkeypatch.setattr(jit, "bind", check)
    for length, spare, k in (3, 0, 7), (4, 0, 7), (4, 1, 7), (4, 1, 8):
        species = {f"X{i}": 5 for i in range(5 + spare)}
        reactions = {f"r{i}": (f"X{i} -> X{i + 1}", f"{k} * X{i}") for i in range(length)}
        ties = {f"e{i}": sl.Event("time >= 1", {"X0": i}, priority=1) for i in range(2)}
        with pytest.raises(InterruptedError):
            sl.simulate(sl.Model(species, {}, reactions, events=ties), 2)
    assert len(sources) == 3  # only another constant shares a kernel
