"""Every example of the manual, the README's output, and the notebooks."""

import re
import runpy

import pytest

from benchmarks import tutorial
from benchmarks.shared import ROOT
from hdscore.families import registry


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def assert_same_output(printed, shown):
    """Equal, but for the Monte Carlo error of an adaptive test, which a processor can change."""
    report = re.compile(r"^  estimate: +(\S+) \(std err (\S+)\)\n(?:.*\n){3}.*adaptive.*\n.*", re.M)
    assert report.sub("", printed) == report.sub("", shown)
    for mine, theirs in zip(report.findall(printed), report.findall(shown), strict=True):
        expected = pytest.approx(list(map(float, theirs)), abs=0.05 * float(theirs[1]))
        assert list(map(float, mine)) == expected


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if examples(page)
]


WORKED = tutorial.worked()


@pytest.mark.thorough
@pytest.mark.parametrize("page", WORKED, ids=lambda page: page.name)
def test_a_worked_analysis_shows_what_it_prints(page):
    pytest.importorskip("matplotlib", reason="matplotlib is an optional extra")
    if absent := tutorial.absent_files(page):
        pytest.skip(f"{absent[0]} is not beside the checkout; set HDSCORE_DATA")
    assert_same_output(tutorial.rendered(page), page.read_text(encoding="utf-8"))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "page", [page for page in PAGES if page not in WORKED], ids=lambda page: page.name
)
def test_examples_run(page, monkeypatch, capsys):
    monkeypatch.setattr(registry, "_FAMILIES", dict(registry._FAMILIES))
    code = "\n".join(examples(page))
    if "distributed" in code:
        pytest.importorskip("distributed", reason="dask is an optional extra")
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out


def test_readme_shows_what_the_quickstart_prints(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    (shown,) = re.findall(r"^```text\n(.*?)^```", readme, re.M | re.S)
    assert_same_output(capsys.readouterr().out, shown)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, monkeypatch):
    nbclient = pytest.importorskip("nbclient", reason="notebooks need the docs extra")
    monkeypatch.delenv("MPLBACKEND")
    notebook = pytest.importorskip("nbformat").read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
