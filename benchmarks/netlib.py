"""`feasible_point` with its defaults on the Netlib problems in ../shared/data/netlib, if they are there."""

import csv
from collections import Counter

import parsolve as ps
from benchmarks.harness import ROOT, report


def main() -> None:
    folder = ROOT.parent / "shared" / "data" / "netlib"
    if not folder.exists():
        print("  skipped: the reference data is absent")
        return
    right, seconds = Counter(), {}
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        lp = ps.read_lp(folder / row["file"])
        for _ in range(2):  # the first run may compile
            result = ps.feasible_point(lp.constraints, bounds=lp.bounds, workers=1)
        seconds[row["file"]] = result.seconds
        right[result.status] += (result.status == "infeasible") == (row["status"] == "infeasible")
    report("feasible problems solved, of 30", right["feasible"], at_least=30)
    report("infeasible problems proved, of 10", right["infeasible"], at_least=8)
    report(f"the slowest, {max(seconds, key=seconds.get)}, s", max(seconds.values()), at_most=10)


if __name__ == "__main__":
    main()
