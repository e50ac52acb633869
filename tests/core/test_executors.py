"""Runs on other processes, and on a Dask cluster on loopback, against local runs."""

import logging
import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import splitlib as sl
from splitlib.commands.cli import main
from splitlib.commands.study.case import EXAMPLE

MODEL, METHOD = sl.models.dimerization(), sl.Strang(["birth"])
LINE = sl.spatial(MODEL, sl.Space.grid(5), diffusion={"X": 2})

# A killed worker leaves its sockets for the garbage collector.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


def results(**where):
    options = {"seed": 1, **where}
    return [
        sl.simulate(MODEL, [1, 5], METHOD, h=0.3, n=3000, **options),
        sl.convergence(MODEL, [1, 5], METHOD, h=[1, 0.3], n=30_000, observables=["X^2"], **options),
        sl.simulate(LINE, 1, sl.Lie(["diffusion"]), h=0.5, n=70, coupled=False, **options),
        sl.simulate(sl.load("r: => X; 5; X = 0; at X > 3: X = 0"), 9, n=70, **options),
    ]


def assert_same_as_local(executor):
    for remote, local in zip(results(executor=executor), results(threads=1), strict=True):
        xr.testing.assert_identical(remote, local)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=3,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_thread_pool_and_a_process_pool():
    with ThreadPoolExecutor(5) as pool:
        assert_same_as_local(pool)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_as_local(pool)


def test_workers_return_summaries_and_not_paths():
    sizes = []

    class Measuring(ThreadPoolExecutor):
        def submit(self, *args):
            future = super().submit(*args)
            sizes.append(len(pickle.dumps(future.result())))
            return future

    with Measuring(1) as pool:
        sl.convergence(MODEL, 1, METHOD, h=[1, 0.5], n=200_000, executor=pool)
    assert len(sizes) > 1 and max(sizes) < 2000


def test_a_cluster_gives_the_local_bits(client):
    assert_same_as_local(client)


def test_errors_and_warnings_come_back_from_a_cluster(client):
    with pytest.raises(sl.SimulationError, match="'birth'"):
        sl.simulate(MODEL, 1, n=200, parameters={"k": -1}, executor=client)
    with pytest.warns(UserWarning, match="'leak'"):
        sl.simulate(sl.Model({"X": 1}, {}, {"leak": ("X ->", "9")}), 9, n=200, executor=client)


@pytest.mark.slow
def test_a_study_runs_on_a_scheduler_address(client, tmp_path):
    common = ["study", str(EXAMPLE), "--t-end", "2", "--paths", "64", "--rms", "3", "--out"]
    tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    assert main([*common, str(tmp_path / "remote"), "--scheduler", client.scheduler.address]) == 0
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > tasks
    assert main([*common, str(tmp_path / "local")]) == 0
    for table in (tmp_path / "local").glob("*.csv"):
        assert table.read_text() == (tmp_path / "remote" / table.name).read_text()


def test_a_worker_lost_in_mid_run_changes_nothing(client, tmp_path):
    tombstone, here = tmp_path / "died", os.getpid()

    def fatal_once(x):
        if os.getpid() != here and 50_000 in x.path and not tombstone.exists():
            tombstone.touch()
            os._exit(1)
        return x.sel(species="X")

    def study(**where):
        return sl.convergence(
            MODEL, 5, METHOD, h=[1, 0.5], n=100_000, seed=1, observables={"X": fatal_once}, **where
        )

    xr.testing.assert_identical(study(executor=client), study())
    assert tombstone.exists()
