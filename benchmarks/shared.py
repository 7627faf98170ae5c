"""Where the real data sets lie: beside the checkout, since they are not ours to ship."""

from __future__ import annotations

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("HDSCORE_DATA", ROOT.parent / "shared" / "data"))
RIBOFLAVIN = DATA / "riboflavin.csv.gz"
GROWTH = DATA / "growth.csv"
