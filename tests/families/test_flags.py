"""A family's properties are read by the families and their losses only."""

import re

from benchmarks.shared import ROOT
from hdscore.families import Family


def test_no_other_layer_reads_a_flag():
    flags = [k for k, v in vars(Family).items() if not callable(v) and k[0] != "_" and k != "name"]
    assert "row_wise" in flags
    reads = re.compile(rf"family\.({'|'.join(flags)})\b")
    own = ("families", "losses")
    sources = [p for p in (ROOT / "hdscore").rglob("*.py") if p.parent.name not in own]
    assert sources and not [p.name for p in sources if reads.search(p.read_text(encoding="utf-8"))]
