"""Write a record, compare two, or record and compare at once."""

from __future__ import annotations

import argparse
import pickle
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import hdscore
from benchmarks import snapshot
from benchmarks.snapshot import comparison
from benchmarks.snapshot.cases import cases
from benchmarks.snapshot.recording import Record, run


def record(scripts: dict[str, list[str]], jobs: int) -> Record:
    """The answers of these cases, none of which depends on another."""
    if jobs == 1:
        return {name: run(script) for name, script in scripts.items()}
    with ProcessPoolExecutor(jobs) as pool:
        return dict(zip(scripts, pool.map(run, scripts.values()), strict=True))


def compare(old: Record, new: Record, methods: str, most: int) -> bool:
    """Print what differs in the new record's cases, and return whether any answer does."""
    answers, paragraphs = comparison.differences(old, new)
    if methods == "diff":
        print(*comparison.sentences(paragraphs), sep="\n")
    for line in comparison.report(answers, most):
        print(line)
    changed = list(dict.fromkeys(difference.case for difference in answers))
    if changed:
        print("Cases that differ:", *changed[:40], *(["..."] if len(changed) > 40 else []))
    calls = sum(map(len, new.values()))
    print(f"{len(answers):,} of {calls:,} calls differ, in {len(changed)} of {len(new)} cases.")
    if methods != "ignore":
        print(f"The text of methods() differs in {len(paragraphs):,} calls.")
    return bool(answers)


def main() -> None:
    """The exit status is 1 if anything differs but the text of ``methods()``."""
    parser = argparse.ArgumentParser("python -m benchmarks.snapshot", description=snapshot.__doc__)
    add = parser.add_argument
    add("files", type=Path, nargs="*", help="one record to write, or two to compare")
    add("--against", type=Path, metavar="FILE", help="run the cases, and compare with this record")
    add("--quick", action="store_true", help="take a representative part of the cases")
    add("--only", default="", metavar="REGEX", help="take the cases whose names match")
    add("--list", action="store_true", help="print the cases' names, or with --only their scripts")
    add("--jobs", type=int, default=1, help="the number of processes")
    add("--methods", choices=["count", "diff", "ignore"], default="count", help="for its text")
    add("--most", type=int, default=20, help="the number of differences to show")
    args = parser.parse_args()

    scripts = {
        case.name: case.script
        for case in cases()
        if re.search(args.only, case.name) and (case.quick or not args.quick)
    }
    if not scripts:
        parser.error("no case has such a name; see --list")
    if args.list:
        for name, script in scripts.items():
            print(name, *(script if args.only else []), sep="\n    ")
        return
    if len(args.files) not in ((0, 1) if args.against else (1, 2)):
        parser.error("name one record to write, two to compare, or one after --against")
    if len(args.files) == 2:
        old, new = (pickle.loads(path.read_bytes()) for path in args.files)
        names = scripts if args.only or args.quick else old | new
        new = {name: new.get(name, {}) for name in names}
    else:
        old = pickle.loads(args.against.read_bytes()) if args.against else None
        print(f"Running {len(scripts)} cases on {Path(hdscore.__file__).parent}", flush=True)
        new = record(scripts, args.jobs)
        for path in args.files:
            path.write_bytes(pickle.dumps(new))
    if old is not None:
        raise SystemExit(compare(old, new, args.methods, args.most))


if __name__ == "__main__":
    main()
