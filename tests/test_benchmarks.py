"""The benchmarks that use the package's private parts still run. No time is judged."""

import pytest

import splitlib as sl
from benchmarks import heavy, published, reading, refined
from splitlib.commands.study.setup import Setup


@pytest.fixture
def file(tmp_path):
    reactions = {"make": ("-> X", "k"), "decay": ("X ->", "X")}
    sl.save(sl.Model({"X": 1000}, {"k": 2000}, reactions), tmp_path / "model.xml")
    return tmp_path / "model.xml"


def cells(table):
    return [cell.strip() for cell in table.splitlines()[-1].strip("|").split("|")]


def test_the_corpus_is_read_as_load_reads_it(file):
    ours, loaded = reading.first_reading(file, None), sl.load(file)
    assert sl.simulate(ours, 1, n=4, seed=1).equals(sl.simulate(loaded, 1, n=4, seed=1))


def test_a_published_model_gets_its_row(file, monkeypatch):
    monkeypatch.setattr(published, "setups", lambda: [(7, Setup(file, 2, seed=1))])
    monkeypatch.setattr(heavy, "BUDGET", 0.5)
    number, t_end, reactions, *_, gain, everyday = cells(published.measure())
    assert (number, t_end, reactions) == ("7", "2", "2")
    assert min(float(x.replace(",", "")) for x in (gain, everyday)) > 0


def test_the_refined_reference_is_scored(file, monkeypatch):
    monkeypatch.setattr(refined, "setups", lambda: [(7, Setup(file, 2, seed=1))])
    models, runs, *_, worst, _ = cells(refined.measure())
    assert (int(models), int(runs)) == (1, refined.SEEDS)
    assert float(worst) < 4
