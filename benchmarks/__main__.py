"""Run the simulation studies, and make the manual's tables from their stored results."""

from __future__ import annotations

import argparse
import re

from benchmarks import studies
from benchmarks.runner import commands, stored
from benchmarks.runner.study import Cell, Study


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    names = f"The studies are {', '.join(studies.BY_NAME)}."
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__, epilog=names)
    verbs = parser.add_subparsers(dest="verb", required=True)
    status = verbs.add_parser("status", help="list the stale cells; fail if any is", epilog=names)
    run = verbs.add_parser("run", help="simulate the stale cells, and publish", epilog=names)
    verbs.add_parser("publish", help="rewrite the manual's tables from the stored results")
    for verb in (status, run):
        verb.add_argument("studies", nargs="*", help="by default, all that are published")
        verb.add_argument("--only", default="", help="a regular expression for the cells' names")
        verb.add_argument("--jobs", type=int, default=-1, help="processes; by default, one a core")
    run.add_argument("--force", action="store_true", help="simulate the current cells too")
    trial = run.add_argument_group("trials", "With any of these, tables are printed and not kept.")
    trial.add_argument("--quick", action="store_true", help="a few draws; fail on a missed target")
    trial.add_argument("--stream", type=int, help="another stream of seeds; tune on 1")
    trial.add_argument("--draws", type=_positive, help="of the largest cell; the others keep pace")
    return parser


def _selection(
    parser: argparse.ArgumentParser, names: list[str], only: str
) -> list[tuple[Study, list[Cell]]]:
    """Each study that is asked for, with its matching cells."""
    if unknown := [name for name in names if name not in studies.BY_NAME]:
        parser.error(f"There is no study {unknown[0]}. {parser.epilog}")
    wanted = [studies.BY_NAME[name] for name in names] or _published()
    try:
        found = [(study, cells) for study in wanted if (cells := commands.chosen(study, only))]
    except re.error as error:
        parser.error(f"--only needs a regular expression: {error}.")
    if not found:
        parser.error(f"No cell's name matches {only!r}.")
    return found


def _published() -> list[Study]:
    return [study for study in studies.BY_NAME.values() if study.page]


def _status(selection: list[tuple[Study, list[Cell]]], jobs: int) -> int:
    count = 0
    for study, cells in selection:
        found, stale = commands.status(study, cells, jobs)
        print(f"{study.name}: {len(stale)} of {len(found)} cells are stale", flush=True)
        for cell in stale:
            print(f"    {cell.name}")
        count += len(stale)
    return int(count > 0)


def _run(selection: list[tuple[Study, list[Cell]]], args: argparse.Namespace) -> int:
    off_target, trial = [], args.quick or args.draws or args.stream is not None
    for study, cells in selection:
        if study.page and not trial:
            commands.update(study, cells, args.jobs, args.force)
        elif commands.explore(study, cells, args.jobs, args.stream, args.draws, args.quick):
            off_target.append(study.name)
    if off_target:
        print("Off target:", ", ".join(off_target))
    return int(args.quick and bool(off_target))


def main(arguments: list[str] | None = None) -> int:
    """Carry out one command, and return its exit status."""
    parser = _parser()
    args = parser.parse_args(arguments)
    if args.verb == "publish":
        for study in _published():
            stored.publish(stored.tables(study))
        stored.publish(stored.timings())
        return 0
    selection = _selection(parser, args.studies, args.only)
    if args.verb == "run":
        return _run(selection, args)
    if unpublished := [study.name for study, _ in selection if not study.page]:
        parser.error(f"{unpublished[0]} stores no results, so it has no status.")
    return _status(selection, args.jobs)


if __name__ == "__main__":
    raise SystemExit(main())
