"""Time every family of models beside its peers, run the studies, check the answers, and write doc/benchmarks.md.

python -m benchmarks.suite                              everything, with 300 s for each run: most of a day
python -m benchmarks.suite --limit 20 --minutes 30      as far as it gets, one instance of every family first
python -m benchmarks.suite --families planning capa     only these tables, families or studies
python -m benchmarks.suite --families studies           only the studies
python -m benchmarks.suite --again benders              repeat our runs after a change, and keep the peers'
python -m benchmarks.suite --minutes 0                  run nothing, and write the tables
python -m benchmarks.suite --quick                      a small instance of every family; prints, and writes nothing

Each run or study is appended to --results as it ends, and the same command resumes. It is repeated only if it failed,
had a shorter limit, or is from another kind of machine. The exit code is 1 if one of our runs has failed or its answer
is contradicted.
"""

import argparse
import math
import os
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from benchmarks.suite import peers, profile, results, runner, solvers, tables
from benchmarks.suite.cases import OURS, LpFile, in_rounds
from benchmarks.suite.comparison import Comparison
from benchmarks.suite.instances import sections
from benchmarks.suite.studies import ROOT, STUDIES
from benchmarks.timing import LIMIT

SOLVERS = {
    OURS: solvers.benders,
    "HiGHS": solvers.highs,
    "HiGHS IPM": partial(solvers.highs, interior_point=True),
    "SCIP": peers.scip,
    "SCIP Benders": peers.scip_benders,
    "contrib.benders": peers.contrib_benders,
    "CPLEX Benders": peers.cplex_benders,
}
_QUICK_LIMIT, _QUICK_MINUTES = 3.0, 5.0


def parse(words):
    parser = argparse.ArgumentParser("benchmarks.suite", None, __doc__, formatter_class=argparse.RawTextHelpFormatter)
    folder = os.environ.get("PYOMO_BENDERS_INSTANCES") or ROOT.parent / "shared" / "instances"
    add, names = parser.add_argument, {"nargs": "+", "metavar": "NAME"}
    add("instances", nargs="?", type=Path, default=Path(folder), help="the folder of public instances")
    add("--families", **names, help="families, whole tables or studies; --list shows their names")
    add("--match", default="", metavar="TEXT", help="only instances and studies with this in their name")
    add(
        "--solvers",
        **names,
        choices=[*SOLVERS, "all"],
        help=f"of {', '.join(SOLVERS)}, or all; by default we and HiGHS",
    )
    add("--again", **names, choices=SOLVERS, default=[], help="repeat these solvers' runs, even if they are saved")
    add("--limit", type=float, metavar="SECONDS", help=f"for each run; {LIMIT:g} by default")
    add("--minutes", type=float, help="start no new instance or study after so many")
    add("--quick", action="store_true", help=f"{_QUICK_LIMIT:g} s for each run, and {_QUICK_MINUTES:g} minutes in all")
    add("--list", action="store_true", help="list the instances by table and family, and the studies")
    add("--results", type=Path, default=ROOT / "benchmarks" / "results.jsonl", metavar="FILE")
    add("--page", type=Path, default=ROOT / "doc" / "benchmarks.md", metavar="FILE", help="where the tables go")
    arguments = parser.parse_args(words)
    if arguments.limit is None:
        arguments.limit = _QUICK_LIMIT if arguments.quick else LIMIT
    if not 0 < arguments.limit < math.inf:
        parser.error("--limit must be a positive number of seconds")
    if arguments.minutes is None:
        arguments.minutes = _QUICK_MINUTES if arguments.quick else math.inf
    return arguments


def chosen(listed, names):
    known = [*listed, *(family.key for section in listed.values() for family in section), "studies"]
    known += [study.name for study in STUDIES]
    if unknown := [name for name in names or () if name not in known]:
        raise SystemExit(f"There is no family, table or study {unknown[0]!r}. Choose from: {', '.join(known)}.")
    return [
        family for name, section in listed.items() for family in section if not names or {name, family.key} & {*names}
    ]


def run_instance(family, instance, arguments, saved, conditions):
    """Run the solvers that have no saved run on the instance from such a machine."""
    wanted = list(SOLVERS) if "all" in (arguments.solvers or ()) else arguments.solvers or [OURS, *family.baseline]
    here = {name: run for name, run in saved.of(family, instance).items() if run.machine == conditions["machine"]}
    due = [s for s in wanted if s in arguments.again or s not in here or not here[s].settles(arguments.limit)]
    if not due:
        return
    with tempfile.TemporaryDirectory() as folder:
        source = instance.source.written(folder) if isinstance(instance.source, LpFile) else instance.source
        for name in due:
            run = runner.measure(SOLVERS[name], replace(instance, source=source), arguments.limit)
            saved.add(family, instance, name, replace(run, **conditions))
            outcome = tables.cell(run) if run.timed else run.reason or run.ending
            print(f"{family.key}, {instance.name}, {name}: {outcome}", flush=True)
    if fault := Comparison(family, instance, saved.of(family, instance)).fault:
        print(f"{family.key}, {instance.name}: {fault}", flush=True)


def chosen_studies(arguments):
    """Studies time our own methods, at full size only."""
    if arguments.quick or not {OURS, "all"} & {*(arguments.solvers or [OURS])}:
        return []
    return [study for study in STUDIES if not arguments.families or {"studies", study.name} & {*arguments.families}]


def run_study(study, arguments, saved, conditions):
    """Run it unless it is saved from such a machine. Return whether it has failed."""
    report = saved.reports.get(study.name)
    here = report is not None and report.machine == conditions["machine"]
    if here and study.is_settled_by(report, arguments.limit) and OURS not in arguments.again:
        return False
    if missing := study.missing(arguments.instances):
        print(f"{study.name}: skipped, since there is no {missing}")
        return False
    code, text = study.run(arguments.instances, arguments.limit, arguments.page.parent)
    print(f"{study.name}{f': failed with exit code {code}' * bool(code)}\n\n{text}\n", flush=True)
    if not code:
        saved.add_report(study, results.Report(text, arguments.limit, **conditions))
    return bool(code)


def write_page(page, listed, saved):
    places = tables.texts(listed, saved) | tables.study_texts(STUDIES, saved)
    places["profile"] = "The profile is drawn if matplotlib is installed."
    everything = tables.comparisons(chosen(listed, None), saved)
    if find_spec("matplotlib") and any(each.ratio for each in everything):
        profile.plot(everything, page.with_name("profile.png"))
        places["profile"] = "![Performance profile](profile.png)"
    page.write_text(tables.filled(page.read_text(encoding="utf-8"), places), encoding="utf-8")


def main(words=None):
    arguments, start = parse(words), time.monotonic()
    listed = sections(arguments.instances)
    if arguments.quick:
        listed = {name: [replace(f, instances=[f.small]) for f in section] for name, section in listed.items()}
    families, studies = chosen(listed, arguments.families), chosen_studies(arguments)
    if arguments.list:
        for name, section in listed.items():
            for family in filter(families.__contains__, section):
                print(f"{name} / {family.key}: {'; '.join(instance.name for instance in family.instances)}")
        for study in studies:
            print(f"studies / {study.name}: {study.shown(arguments.limit)}")
        return 0
    saved = results.Results(None if arguments.quick else arguments.results)
    conditions = {"machine": results.machine(), "commit": results.commit()}
    failed = False

    def is_wanted(name):
        return arguments.match in name and time.monotonic() - start < 60 * arguments.minutes

    try:
        for family, instance in in_rounds(families):
            if not is_wanted(instance.name):
                continue
            if missing := instance.missing_file():
                print(f"{family.key}, {instance.name}: skipped, since there is no {missing}")
            else:
                run_instance(family, instance, arguments, saved, conditions)
        for study in studies:
            if is_wanted(study.name):
                failed |= run_study(study, arguments, saved, conditions)
    except KeyboardInterrupt:
        print("Interrupted. The runs that have ended are kept.")
    everything, places = tables.comparisons(families, saved), tables.texts(listed, saved)
    if (everything or saved.reports) and not arguments.quick:
        write_page(arguments.page, listed, saved)
    if families:
        print("", places["conditions"], places["summary"], "Where we lose:", places["losses"], sep="\n\n")
    return int(failed or any(each.fault for each in everything))


if __name__ == "__main__":
    sys.exit(main())
