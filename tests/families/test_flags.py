"""A family's properties are read in its own package only."""

import re

from benchmarks.shared import ROOT
from hdscore.families import Family


def test_no_other_layer_reads_a_flag():
    flags = [k for k, v in vars(Family).items() if not callable(v) and k[0] != "_" and k != "name"]
    assert "row_wise" in flags
    reads = re.compile(rf"family\.({'|'.join(flags)})\b")
    sources = [p for p in (ROOT / "hdscore").rglob("*.py") if p.parent.name != "families"]
    assert sources and not [p.name for p in sources if reads.search(p.read_text(encoding="utf-8"))]
