"""Limits on memory and cores, read from made-up cgroup trees."""

import os
from types import SimpleNamespace

import psutil
import pytest

import splitlib as sl
from splitlib.core import machine as _machine
from splitlib.core.sampling.blocks import thread_count

GB = 10**9
HOST = (500 * GB, 64)


def limits():
    return _machine.free_memory(), thread_count(None)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Pretend to be on a large host, and return a function that lays out its cgroups."""
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(_machine, "_TREE", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=HOST[0]))
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(HOST[1]), raising=False)

    def lay_out(membership, files):
        for name, text in {"cgroup": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(f"{text}\n".encode("latin-1"))
        _machine._cpu_quotas.cache_clear()

    _machine._cpu_quotas.cache_clear()
    yield lay_out
    _machine._cpu_quotas.cache_clear()


def test_without_cgroups_the_host_is_the_limit(machine):
    assert limits() == HOST


def test_docker_with_v2_in_a_namespace(machine):
    files = {
        "memory.max": 8 * GB,
        "memory.current": 7 * GB,
        "memory.stat": f"file {5 * GB}\nshmem {2 * GB}\nactive_file {GB}\ninactive_file {2 * GB}",
        "cpu.max": "250000 100000",
    }
    machine("0::/", files)
    assert limits() == (4 * GB, 3)


def test_docker_with_v1_mounts_only_its_own_group(machine):
    files = {
        "memory/memory.limit_in_bytes": 8 * GB,
        "memory/memory.usage_in_bytes": 7 * GB,
        "memory/memory.stat": f"inactive_file 5\ntotal_inactive_file {2 * GB}",
        "cpu,cpuacct/cpu.cfs_quota_us": 400000,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
    }
    machine("5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc\n3:cpuset:/", files)
    assert limits() == (3 * GB, 4)


@pytest.mark.parametrize("mount", ["cpu,cpuacct", "cpuacct,cpu", "cpu"])
@pytest.mark.parametrize(("group", "folder"), [("abc", "."), ("abc/job/step", "job")])
def test_a_v1_quota_is_found_under_any_name_and_on_a_child_group(machine, mount, group, folder):
    files = {f"{mount}/{folder}/cpu.cfs_{x}_us": n for x, n in (("quota", 300), ("period", 100))}
    machine(f"4:cpuacct,cpu:/docker/{group}", files)
    assert limits() == (HOST[0], 3)


def test_slurm_with_v2_limits_an_ancestor(machine):
    files = {
        "job/step/task/memory.max": "max",
        "job/step/task/cpu.max": "max 100000",
        "job/step/memory.max": 4 * GB,
        "job/step/memory.current": GB,
        "job/step/cpu.max": "800000 100000",
        "job/memory.max": 16 * GB,
        "job/memory.current": 14 * GB,  # other steps leave less room than our own limit does
        "job/cpu.max": "100000 50000",
        "other/memory.max": GB,
    }
    machine("0::/job/step/task", files)
    assert limits() == (2 * GB, 2)


def test_slurm_with_v1_beside_an_empty_v2(machine):
    files = {
        "memory/job/step/memory.limit_in_bytes": 9223372036854771712,
        "memory/job/memory.limit_in_bytes": 4 * GB,
        "memory/job/memory.usage_in_bytes": GB,
        "cpu/a:b/step/cpu.cfs_quota_us": -1,
        "cpu/a:b/step/cpu.cfs_period_us": 100000,
        "cpu/a:b/cpu.cfs_quota_us": 10000,
        "cpu/a:b/cpu.cfs_period_us": 100000,
    }
    machine("4:memory:/job/step\n1:cpu:/a:b/step\n0::/", files)
    assert limits() == (3 * GB, 1)


def test_limits_above_the_host_change_nothing(machine):
    machine("0::/", {"memory.max": 900 * GB, "cpu.max": "12800000 100000"})
    assert limits() == HOST


def test_a_group_over_its_limit_has_nothing_free(machine):
    machine("0::/", {"memory.max": GB, "memory.current": 2 * GB})
    assert _machine.free_memory() == 0


def test_a_group_outside_the_namespace_is_not_bound_by_its_root(machine):
    machine("0::/../other", {"memory.max": GB, "cpu.max": "1 1"})
    assert limits() == HOST


GARBAGE = ["", "lots", "-5 -5", "1e9", "5 0", "\xff\x00", "0::\x00", " - cgroup2", "9" * 5000]


@pytest.mark.parametrize("garbage", GARBAGE, ids=range(len(GARBAGE)))
def test_garbage_is_ignored(machine, garbage):
    files = {"memory.max": GB, "cpu.max": "2 1"}
    machine("0::/", {**files, "memory.current": garbage, "memory.stat": garbage})
    assert limits() == (GB, 2)
    machine("0::/job", {**files, "job/memory.max": garbage, "job/cpu.max": garbage})
    assert limits() == (GB, 2)
    machine(garbage, files)
    assert limits() == HOST


def test_a_run_too_large_for_the_group_is_refused(machine):
    machine("0::/", {"memory.max": GB // 10, "cpu.max": "1 1"})
    with pytest.raises(MemoryError, match=r"0\.1 GB is free"):
        sl.simulate(sl.models.birth_death(), range(1000), n=30_000)
    assert thread_count(8) == 8  # the quota sets only the default
