"""The iterations of each large problem over a sweep of sizes, of which none should stand out."""

from __future__ import annotations

import argparse
import json
from multiprocessing import Pool
from pathlib import Path
from statistics import median

import numpy as np

from . import tenfold

RANGES = {
    "chain": (1000, 40_000),
    "electrons": (30, 200),
    "enclosing_ball": (1000, 100_000),
    "entropy": (1000, 100_000),
    "heat_control": (20, 200),
    "membrane": (20, 250),
    "portfolio": (100, 2000),
    "rocket": (100, 12_800),
}
_COUNT = 20


def iterations(family: str, size: int) -> float:
    """Infinite if the solve fails."""
    success, count = tenfold.family(family, "hessian", size)()
    return count if success else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    with parser.parse_args().out.open("w", buffering=1) as out, Pool(2) as pool:
        for family, (least, most) in RANGES.items():
            sizes = np.geomspace(least, most, _COUNT).round().astype(int).tolist()
            counts = pool.starmap(iterations, [(family, size) for size in sizes], 1)
            print(family, dict(zip(sizes, counts, strict=True)), flush=True)
            row = {"problem": family, "sizes": f"{least:,} to {most:,}", "least": min(counts)}
            row |= {"median": f"{median(counts):.0f}", "most": max(counts)}
            print(json.dumps(row | {"at size": f"{sizes[np.argmax(counts)]:,}"}), file=out)


if __name__ == "__main__":
    main()
