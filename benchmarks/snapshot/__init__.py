"""Record what a broad set of calls returns, and compare two records.

A change that is meant to keep every answer is checked by recording before and after it. A case
is a short script, and each of its lines is a call whose value, warnings or error are recorded.
Only public names are used, so the record can be taken from any commit's package.
"""

from benchmarks.snapshot.inputs import Huber

__all__ = ["Huber"]
