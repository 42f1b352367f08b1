"""python -m compat_tests.benchmarks.downstream.report NATIVE_LOG OUR_LOG

Compares two logs of `swap_plugin`, down to each call that ended worse or cost much more.
"""

import collections
import json
import math
import statistics
import sys

WORSE = 1e-6  # of max(1, |f|) in the objective, and absolute in the violation
COSTLY = 5  # times the native calls or time


def entries(path, kind):
    with open(path) as file:
        return [entry for entry in map(json.loads, file) if entry["kind"] == kind]


def read(path):
    """Each test's outcome, a failure of any part counting, and the calls."""
    tests = {}
    for entry in entries(path, "test"):
        if tests.get(entry["test"]) != "failed":
            tests[entry["test"]] = entry["outcome"]
    return tests, entries(path, "call")


def paired(native_calls, our_calls):
    """Our calls, each with the native solve of the same problem, where there is one."""
    waiting = collections.defaultdict(collections.deque)
    for call in native_calls:
        waiting[call["test"], call["start"], call["native"].get("first")].append(call["native"])
    for call in our_calls:
        if "native" in call:
            yield call
        elif same := waiting[call["test"], call["start"], call["ours"].get("first")]:
            yield call | {"native": same.popleft()}


def remarks(native, ours):
    """The ways in which our solve differs from the native one."""
    if "raised" in native or "raised" in ours:
        return ["raised"] * ("raised" not in native)
    gap = (ours["f"] - native["f"]) / max(1.0, abs(native["f"]))
    is_feasible = [not side["violation"] > WORSE for side in (native, ours)]
    found = {
        "only native succeeds": native["success"] and not ours["success"],
        "only ours succeeds": ours["success"] and not native["success"],
        "worse": is_feasible[0] and (gap > WORSE or not is_feasible[1]),
        "better": is_feasible[1] and (gap < -WORSE or not is_feasible[0]),
        "costly in calls": ours["calls"] > COSTLY * native["calls"],
        "costly in time": ours["seconds"] > COSTLY * native["seconds"],
    }
    return [name for name, holds in found.items() if holds]


def compare(native_log, our_log, each_call=True):
    """Print the tests lost, the new warnings, the ratios and the calls that ended worse.

    Returns the counts of tests, and the ratios if any calls are paired.
    """
    (native_tests, native_calls), (our_tests, our_calls) = read(native_log), read(our_log)
    reached = {c["test"] for c in native_calls} & set(native_tests)
    passed = {test for test in reached if native_tests[test] == "passed"}
    kept = sum(our_tests.get(test) == "passed" for test in passed)
    print(
        f"{len(reached)} tests reach minimize, {len(passed)} pass natively, {kept} of them swapped"
    )
    figures = {"passed": len(passed), "kept": kept, "over time": 0}
    for entry in entries(our_log, "test"):
        if entry["test"] in passed and entry["outcome"] != "passed":
            print(f"LOST {entry['test']}\n     {' '.join(entry['error'].split())[:300]}")
            figures["over time"] += "CPU seconds" in entry["error"]
    known = {(w["test"], w["text"][:40]) for w in entries(native_log, "warning")}
    new = {
        (w["test"], w["text"][:120])
        for w in entries(our_log, "warning")
        if (w["test"], w["text"][:40]) not in known
    }
    for text, count in collections.Counter(text for _, text in new).most_common():
        print(f"NEW WARNING in {count} tests: {' '.join(text.split())}")
    pairs = list(paired(native_calls, our_calls))
    print(f"{len(native_calls)} native calls, {len(our_calls)} swapped, {len(pairs)} paired")
    for key in ("calls", "seconds") if pairs else ():
        native, ours = ([max(p[side][key], 1e-9) for p in pairs] for side in ("native", "ours"))
        median = statistics.median(b / a for a, b in zip(native, ours, strict=True))
        figures |= {f"all {key}": sum(ours) / sum(native), f"median {key}": median}
        print(
            f"{key}: {sum(ours):.6g} / {sum(native):.6g} = {sum(ours) / sum(native):.2f}, "
            f"median ratio {median:.2f}"
        )
    found = [(pair, remarks(pair["native"], pair["ours"])) for pair in pairs]
    print(dict(collections.Counter(remark for _, some in found for remark in some)))
    for pair, some in found if each_call else ():
        if {"raised", "worse", "only native succeeds", "costly in calls"} & set(some):
            print(
                f"CALL {pair['test'].split('::', 1)[-1]} {pair['method']} n={pair['n']} "
                f"m={pair.get('m')}: {', '.join(some)}"
            )
            for side in ("native", "ours"):
                s = pair[side]
                print(
                    f"     {side:6} f={s.get('f', math.nan):.9g} "
                    f"v={s.get('violation', math.nan):.1e} {s['calls']} calls "
                    f"{s['seconds']:.3f}s {s.get('raised') or s['message'][:90]}"
                )
    return figures


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    compare(*sys.argv[1:])
