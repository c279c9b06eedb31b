"""The results as Markdown tables, and their places on the benchmark page."""

import re
from collections import Counter

from benchmarks.suite.cases import OURS
from benchmarks.suite.comparison import Comparison, Ratio
from benchmarks.timing import seconds_cell

_PLACE = re.compile(r"(<!-- suite: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_NOTHING = "None of these instances has been run."
_ELSEWHERE = " †"
_WITH_PAPERS = ("facility", "hubs")


def comparisons(families, results):
    """For the instances that have any run."""
    pairs = ((family, instance) for family in families for instance in family.instances)
    return [Comparison(family, instance, runs) for family, instance in pairs if (runs := results.of(family, instance))]


def texts(sections, results):
    """The text of each marked place, by its name."""
    families = [family for section in sections.values() for family in section]
    everything = comparisons(families, results)
    places = {"conditions": _conditions(families, everything), "summary": _summary(families, results)}
    places["losses"] = _losses(everything)
    for name, section in sections.items():
        places[name] = _details(comparisons(section, results))
        if name in _WITH_PAPERS:
            places[f"{name}_papers"] = _papers(comparisons(section, results))
    return places


def study_texts(studies, results):
    """For each study, its command and what that has printed. Also the conditions of all of them."""
    places, done = {}, [(study.name, results.reports[study.name]) for study in studies if study.name in results.reports]
    for study in studies:
        report = results.reports.get(study.name)
        shown = report and f"```sh\n{study.shown(report.limit)}\n```\n\n{report.text}"
        places[study.name] = shown or f"The study `{study.name}` has not been run."
    return places | {"study_conditions": _machines("The studies", done) if done else "No study has been run."}


def _machines(subject, named):
    """Where and at which commits these pairs of a name and a run were made. The commonest machine comes first."""
    sentences = []
    for machine, _ in Counter(run.machine for _, run in named).most_common():
        own = [(name, run) for name, run in named if run.machine == machine]
        commits = ", ".join(sorted({run.commit for _, run in own} - {""}))
        place = f"on {machine}{f', at commit {commits}' * bool(commits)}"
        names = ", ".join(dict.fromkeys(f"`{name}`" for name, _ in own))
        sentences.append(f"These were run {place} instead: {names}." if sentences else f"{subject} were run {place}.")
    return "\n".join(sentences)


def filled(page, places):
    """The page, with each text between the lines `<!-- suite: NAME -->` and `<!-- end -->`."""
    if missing := set(places) - {match[2] for match in _PLACE.finditer(page)}:
        raise ValueError(f"The page has no line <!-- suite: NAME --> for {', '.join(sorted(missing))}.")
    return _PLACE.sub(lambda match: f"{match[1]}\n{places[match[2]]}\n\n{match[3]}", page)


def cell(run, off=False):
    if run is None or run.ending == "unsuited":
        return "" if run is None else run.reason
    if not run.timed:
        return "failed"
    notes = ["whole"] * run.solved_whole + ["off"] * off
    if not run.optimal and run.gap is not None:
        notes.insert(0, f"{100 * run.gap:.2g}%" if run.gap < 0.995 else "≥ 100%")
    seconds = seconds_cell(run.seconds if run.optimal else run.limit, run.optimal)
    return seconds + (f" ({', '.join(notes)})" if notes else "")


def _peer_cell(each, run):
    timed = run is not None and run.timed
    return cell(run, timed and each.is_off(run)) + _ELSEWHERE * (timed and each.is_from_elsewhere(run))


def _table(titles, rows):
    lines = [f"| {' | '.join(str(own).replace('|', '/') for own in row)} |" for row in (titles, *rows)]
    return "\n".join([lines[0], "|---" * len(titles) + "|", *lines[1:]]) if rows else _NOTHING


def _conditions(families, everything):
    runs = [run for each in everything for run in each.runs.values()]
    if not runs:
        return _NOTHING
    listed, done = sum(len(family.instances) for family in families), sum(each.ours is not None for each in everything)
    reached = {run.limit for run in runs if not run.optimal} or {max(run.limit for run in runs)}
    limits = " or ".join(f"{limit:g}" for limit in sorted(reached))
    elsewhere = {run.machine for each in everything for run in each.runs.values() if each.is_from_elsewhere(run)}
    here = [(each.family.key, each.ours or next(iter(each.runs.values()))) for each in everything]
    return (
        f"The tables have {done} of the suite's {listed} instances, with a time limit of {limits} s.\n"
        + _machines("They", here)
        + f"\nA peer's time with the sign{_ELSEWHERE} is from {' or '.join(sorted(elsewhere))}." * bool(elsewhere)
    )


def _summary(families, results):
    rows, missing = [], []
    for family in families:
        own = [each for each in comparisons([family], results) if each.ours is not None]
        if not own:
            missing.append(f"`{family.key}`")
            continue
        ratios = [each.ratio for each in own if each.ratio]
        mixed = any(each.is_from_elsewhere(each.baseline) for each in own if each.ratio)
        ours = sum(each.ours.optimal and not each.fault for each in own)
        solved = [each.baseline.optimal for each in own if each.compared]
        theirs = f"{sum(solved)}{f' of {len(solved)}' * (len(solved) < len(own))}" if solved else "–"
        rows.append(
            [
                f"{family.title} (`{family.key}`)",
                f"{len(own)} of {len(family.instances)}",
                f"{ours} / {theirs}",
                sum(each.ours.solved_whole for each in own) or "",
                f"**{Ratio.mean(ratios)}**{_ELSEWHERE * mixed}" if ratios else "",
                min(ratios, key=lambda ratio: ratio.value) if len(ratios) > 1 else "",
            ]
        )
    table = _table(["family", "run", "solved: we / peer", "whole", "mean ratio", "least ratio"], rows)
    return table + (f"\n\nThese families have not been run: {', '.join(missing)}." if rows and missing else "")


def _losses(everything):
    rows = [
        [
            f"`{each.family.key}`",
            each.instance.name,
            cell(each.ours),
            _peer_cell(each, each.baseline),
            each.fault or each.ratio or "",
        ]
        for each in everything
        if each.lost
    ]
    if not rows and any(each.compared for each in everything):
        return "The peer was ahead on none of the instances that were run."
    return _table(["family", "instance", OURS, "peer", "ratio"], rows)


def _details(section):
    peers = list(dict.fromkeys(name for each in section for name in each.runs if name != OURS))
    rows = []
    for each in section:
        others = [_peer_cell(each, each.runs.get(name)) for name in peers]
        memory = " / ".join("–" if run is None else f"{run.megabytes:,}" for run in (each.ours, each.baseline))
        names = f"`{each.family.key}`", each.instance.name
        rows.append([*names, cell(each.ours), *others, each.ratio or "", memory, each.check])
    return _table(["family", "instance", OURS, *peers, "ratio", "MB: we / peer", "checked"], rows)


def _papers(section):
    own = [each for each in section if each.instance.papers and each.ours is not None]
    columns = list(dict.fromkeys(name for each in own for name in each.instance.papers))
    rows = [
        [each.instance.name, cell(each.ours)]
        + [f"{each.instance.papers[name]:.2f}" if name in each.instance.papers else "" for name in columns]
        for each in own
    ]
    return _table(["instance", OURS, *columns], rows)
