"""The runner of the studies, on a toy study; and the manual's tables beside the stored results."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks import studies
from benchmarks.__main__ import main
from benchmarks.runner import fingerprints, pool, stored
from benchmarks.runner.records import by_draw, markdown, outcomes_of, percent, tallied
from benchmarks.runner.study import Cell, Study, cells_of, seeded
from benchmarks.shared import DATA, ROOT
from hdscore import constants


def test_the_tables_of_the_manual_are_those_of_the_stored_results():
    expected, shown = stored.timings(), {}
    for study in studies.BY_NAME.values():
        if study.page:
            cells = {cell.name: (cell.draws, study.stream) for cell in study.cells()}
            entries = stored.Stored(study.name).entries
            assert {name: (entry.draws, entry.stream) for name, entry in entries.items()} == cells
            expected |= stored.tables(study)
    for path in ROOT.glob("docs/**/*.md"):
        blocks = re.findall(r"<!-- (.*?) -->\n\n(.*?)\n\n<!-- end", path.read_text("utf-8"), re.S)
        page = path.relative_to(ROOT / "docs").as_posix()
        shown |= {(page, name): table for name, table in blocks}
    assert shown == expected


def test_a_fingerprint_follows_a_constant_of_the_method(monkeypatch):
    study = studies.BY_NAME["confounding"]
    cell = next(c for c in study.cells() if c.name == "10 of 0.25, 200 × 500, gaussian, null")
    first, second = (pool.Pool(study, 1).fingerprints([cell], 0)[cell] for _ in range(2))
    assert fingerprints.agree(first, second)
    monkeypatch.setattr(constants, "SLAB_THICKNESS", 1.1 * constants.SLAB_THICKNESS)
    assert not fingerprints.agree(first, pool.Pool(study, 1).fingerprints([cell], 0)[cell])


def fingerprint(values, **outcomes):
    def simulate():
        fingerprints.watch(values)
        return pd.DataFrame([outcomes])

    return fingerprints.take(simulate)


def test_a_fingerprint_ignores_rounding_and_times_and_sees_all_else():
    rng = np.random.default_rng(0)
    values = np.append(rng.lognormal(0, 5, 3000), [np.nan, np.inf, 0.0])
    first = fingerprint(values, note="a", time=1.0)
    rounded = values * (1 + 1e-9 * rng.standard_normal(len(values))) + 1e-9
    assert fingerprints.agree(first, fingerprint(rounded, note="a", time=2.0))
    assert not fingerprints.agree(first, fingerprint(values, note="b"))
    assert not fingerprints.agree(first, fingerprint(values * 1.001, note="a"))
    for place in range(0, len(values), 19):
        moved = np.where(np.arange(len(values)) == place, 1.02 * values[place] + 0.02, values)
        assert not fingerprints.agree(first, fingerprint(moved, note="a"))


@pytest.mark.parametrize("reduce", [tallied, by_draw])
def test_a_stored_record_gives_back_the_figures(reduce):
    outcomes = pd.DataFrame({"a": [True, False, True], "b": [1 / 3, np.nan, 1e-9], "c": np.nan})
    record = json.loads(json.dumps(reduce(outcomes), allow_nan=False))
    back = outcomes_of({Cell("x", ("x",), 3): record}, "design")
    assert list(back["design"]) == ["x"] * 3 and back["b"].min() == 1e-9
    assert [percent(back[k]) for k in "abc"] == [percent(outcomes[k]) for k in "abc"]


class Toy:
    """A study of two cells and one pooled table, whose method is a ``shift`` for each cell."""

    def __init__(self, folder, patch):
        self.shift, self.calls, self.trouble = {"a": 0.0, "b": 0.0}, [], {}
        self.page = folder / "toy.md"
        self.page.write_text("Before\n\n<!-- rate -->\n<!-- end -->\n\nAfter\n")
        patch.setattr(stored, "DOCS", folder)
        patch.setattr(stored, "RESULTS", folder / "results")
        patch.setattr(pool, "CHUNKS", folder / "runs")
        study = Study("toy", "toy.md", lambda: cells_of("ab", 120), self.simulate, tallied, table)
        patch.setattr(studies, "BY_NAME", {"toy": study})

    def declare(self, **changes):
        studies.BY_NAME["toy"] = replace(studies.BY_NAME["toy"], **changes)

    def simulate(self, name, draws, stream):
        if (name, draws.start) in self.trouble:
            raise self.trouble[name, draws.start]
        self.calls.append((name, draws, stream))
        values = np.array([seeded(name, k, stream).normal() for k in draws]) + self.shift[name]
        fingerprints.watch(values)
        return pd.DataFrame({"rejected": values > 1})

    def command(self, *arguments):
        """The exit status, and the draws of each cell beyond those of its fingerprint."""
        self.calls.clear()
        status, counts = main([*arguments, "--jobs", "1"]), {}
        for name, draws, _ in self.calls:
            if len(draws) > 1:
                counts[name] = counts.get(name, 0) + len(draws)
        return status, counts

    def files(self):
        return self.page.read_text(), stored.Stored("toy").path.read_text()


def table(records):
    outcomes = outcomes_of(records)
    return {"rate": markdown(["draws", "rate"], [[len(outcomes), percent(outcomes["rejected"])]])}


@pytest.fixture
def toy(tmp_path, monkeypatch):
    return Toy(tmp_path, monkeypatch)


def test_only_stale_cells_are_simulated(toy, capsys):
    assert toy.command("run") == (0, {"a": 120, "b": 120})
    before = toy.files()
    assert re.fullmatch(r"Before\n.*\| 240 \| .*\nAfter\n", before[0], re.S)
    toy.shift["a"] = 1e-9
    assert toy.command("status") == toy.command("run") == (0, {}) and toy.files() == before
    toy.shift["b"] = 9.0
    assert toy.command("status") == (1, {}) and capsys.readouterr().out.endswith("stale\n    b\n")
    assert toy.command("run") == (0, {"b": 120}) and toy.files()[0] != before[0]
    assert toy.command("run", "--force", "--only", "a") == (0, {"a": 120})
    toy.declare(cells=lambda: cells_of("a", 60))
    assert toy.command("run") == (0, {"a": 60}) and list(stored.Stored("toy").entries) == ["a"]
    assert not list(pool.CHUNKS.rglob("*.pkl"))


def test_publishing_simulates_nothing(toy):
    toy.command("run")
    page = toy.page.read_text()
    toy.page.write_text(page.replace("240", "999"))
    toy.calls.clear()
    assert main(["publish"]) == 0 and toy.page.read_text() == page and not toy.calls
    toy.page.write_text("A page without the place")
    with pytest.raises(LookupError, match="toy.md needs"):
        main(["publish"])


@pytest.mark.parametrize(("shift", "left"), [(0.0, 20), (0.5, 120)])
def test_a_run_resumes_unless_the_method_has_changed(toy, shift, left):
    toy.trouble["b", 100] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        toy.command("run")
    toy.trouble, toy.shift["b"] = {}, shift
    assert toy.command("run") == (0, {"b": left})
    resumed = toy.files()
    assert toy.command("run", "--force")[1] == {"a": 120, "b": 120} and toy.files() == resumed


def test_a_cell_without_its_data_or_its_peer_keeps_its_result(toy, capsys):
    toy.command("run")
    before = toy.files()
    toy.shift = {"a": 1.0, "b": 1.0}
    toy.trouble["a", 0] = FileNotFoundError(2, "No such file", str(DATA / "absent.csv"))
    toy.declare(cells=lambda: [Cell("a", ("a",), 120), Cell("b", ("b",), 120, "absent_peer")])
    assert toy.command("run") == (0, {}) and toy.files() == before
    assert re.search("want of absent.csv.*want of absent_peer", capsys.readouterr().out, re.S)
    toy.trouble["a", 0] = FileNotFoundError(2, "No such file", "another.txt")
    with pytest.raises(FileNotFoundError):
        toy.command("run")


def test_figures_without_records_stand_until_every_cell_has_one(toy):
    toy.command("run")
    results = stored.Stored("toy")
    for entry in results.entries.values():
        entry.record = None
    results.figures["toy.md", "rate"] = [["draws", "rate"], ["240", "whole"]]
    results.save()
    assert toy.command("run") == (0, {}) and "whole" in toy.page.read_text()
    toy.shift["a"] = 1.0
    assert toy.command("run", "--only", "a") == (0, {"a": 120}) and "whole" in toy.page.read_text()
    assert toy.command("status")[0] == 1
    results.save()
    assert toy.command("run") == (0, {"a": 120, "b": 120})
    assert "whole" not in "".join(toy.files())


def test_a_cell_that_is_run_again_is_judged_on_its_fresh_seeds(toy):
    toy.shift["b"] = 9.0
    toy.declare(again=lambda outcomes: 30 if outcomes["rejected"].all() else 0)
    assert toy.command("run") == (0, {"a": 120, "b": 150})
    assert toy.calls[-1] == ("b", range(30), 100) and "| 150 |" in toy.page.read_text()
    assert toy.command("status") == (0, {})


def test_trials_store_nothing_and_a_quick_one_fails_on_a_miss(toy, capsys):
    toy.command("run")
    before = toy.files()
    assert toy.command("run", "--draws", "7") == (0, {"a": 7, "b": 7})
    assert "| 14 |" in capsys.readouterr().out
    assert toy.command("run", "--stream", "1", "--only", "b") == (0, {"b": 120})
    assert {stream for *_, stream in toy.calls} == {1}
    assert toy.command("run", "--quick") == (0, {"a": 2, "b": 2}) and len(toy.calls) == 2
    toy.declare(misses=lambda records, quick: ["a is off"])
    assert toy.command("run", "--quick")[0] == 1 and toy.files() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "toys"], "no study toys"),
        (["status", "--only", "c"], "No cell"),
        (["run", "--only", "("], "regular expression"),
        (["run", "--draws", "0"], "at least 1"),
    ],
)
def test_a_mistaken_command_is_refused(toy, capsys, arguments, message):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err
