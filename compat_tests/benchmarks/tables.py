"""Run records as Markdown tables."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from pathlib import Path
from statistics import geometric_mean

from .yardstick import report

OURS, NO_CHOLMOD = "scipy_ipm", "scipy_ipm-no-cholmod"
# part: (its suite, its mode)
SUMMARIES = {mode: ("small", mode) for mode in ("hessian", "gradient", "values")}
SUMMARIES |= {name: (name, "hessian") for name in ("programs", "medium", "grids")}
SUMMARIES["medium-gradient"] = "medium", "gradient"


def markdown(header: list[str], rows: list[list]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def by_solver(runs: list[dict]) -> dict[str, dict[str, dict]]:
    groups: dict[str, dict[str, dict]] = defaultdict(dict)
    for run in runs:
        groups[run["solver"]][run["problem"]] = run
    return groups


def _against(runs: list[dict], subject: str, peers: list[str]) -> str:
    ratios = report.time_ratios(
        [run for run in runs if run["solver"] in (subject, *peers)], subject
    )
    worst = max(ratios, key=ratios.get)
    return (
        f"{subject} / fastest of {', '.join(peers)}: geometric mean "
        f"{geometric_mean(ratios.values()):.2f} over {len(ratios)}, "
        f"worst {ratios[worst]:.2f} on {worst}"
    )


def summary(name: str, mode: str, runs: list[dict]) -> str:
    """Verdicts, and our ratios to each peer. Peers that were not run have their recorded counts."""
    groups, rows = by_solver(runs), []
    peers = [peer for peer in groups if peer not in (OURS, NO_CHOLMOD)]
    suite = json.loads((Path(report.__file__).parent / "suites" / f"{name}.json").read_text())
    for problem, entry in suite.items():
        for solver, values in entry.get(mode, {}).items():
            groups[solver].setdefault(problem, dict(zip(report.RECORDED, values, strict=True)))
    for solver, group in groups.items():
        counts = Counter(run["verdict"] for run in group.values())
        ratios = report.ratio_cells(groups[OURS], group) if solver != OURS else [""] * 3
        rows.append([solver, *(counts[verdict] for verdict in report.VERDICTS[:3]), *ratios])
    text = markdown(
        ["solver", *report.VERDICTS[:3], "our time", "our iterations", "our calls of `fun`"], rows
    )
    subjects = [subject for subject in (OURS, NO_CHOLMOD) if subject in groups and peers]
    return "\n\n".join([text, *(_against(runs, subject, peers) for subject in subjects)])


def large(runs: list[dict]) -> str:
    """Seconds for each problem and solver."""

    def cell(run: dict | None) -> str:
        return (
            ""
            if run is None
            else f"{run['seconds']:.2f}"
            if run["verdict"] == "solved"
            else run["verdict"]
        )

    groups = by_solver(runs)
    rows = [
        [
            problem,
            *(cell(group.get(problem)) for group in groups.values()),
            run.get("iterations"),
            run.get("megabytes"),
        ]
        for problem, run in groups[OURS].items()
    ]
    peers = [solver for solver in groups if solver not in (OURS, NO_CHOLMOD)]
    summaries = [_against(runs, subject, peers) for subject in groups if subject not in peers]
    return "\n\n".join(
        [markdown(["problem", *groups, "our iterations", "our MB"], rows), *summaries]
    )


def everyday(runs: list[dict]) -> str:
    """Calls and seconds beside SLSQP's, and the geometric means of their ratios."""
    groups = by_solver(runs)
    ours, theirs = groups[OURS], groups["slsqp"]
    rows = [
        [
            name,
            *(
                f"{g[name].get('calls')} in {g[name]['seconds']:.2f} s, {g[name]['verdict']}"
                for g in (ours, theirs)
            ),
        ]
        for name in ours
    ]
    both = [name for name in ours if "calls" in ours[name] and "calls" in theirs[name]]
    means = [
        geometric_mean(ours[n][key] / theirs[n][key] for n in both) for key in ("calls", "seconds")
    ]
    text = markdown(["model", "our calls", "SLSQP's calls"], rows)
    return f"{text}\n\nours / SLSQP: calls {means[0]:.2f}, time {means[1]:.2f}"


def table(part: str, runs: list[dict]) -> str:
    if part in SUMMARIES:
        return summary(*SUMMARIES[part], runs)
    if part == "units":
        modes = dict.fromkeys(run["mode"] for run in runs)
        counts = Counter((run["mode"], run["verdict"]) for run in runs)
        verdicts = report.VERDICTS[:3]
        return markdown(
            ["mode", *verdicts], [[m, *(counts[m, v] for v in verdicts)] for m in modes]
        )
    if part == "everyday":
        return everyday(runs)
    if part.startswith("large"):
        return large(runs)
    # A cell that lists runs, as those of the ablation do, is shown as their number.
    rows = [[len(cell) if isinstance(cell, list) else cell for cell in r.values()] for r in runs]
    return markdown(list(runs[0]), rows)
