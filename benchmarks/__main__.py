"""`python -m benchmarks [NAME ...]` runs all benchmarks, or the named ones. Keep the machine idle."""

import subprocess
import sys

from benchmarks.harness import ROOT

NAMES = (
    *("feasibility", "passes", "tooth", "scaling", "netlib", "santos", "projectors", "model"),
    *("lp_models", "decisions"),
    *("hull", "hull_shapes", "hull_tables", "mnist"),
    *("lsq", "barrier", "mixture", "files", "startup", "defeats"),
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"No benchmark is called {', '.join(sorted(unknown))}. Choose from: {', '.join(NAMES)}")
failed = []
for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], cwd=ROOT).returncode:
        failed.append(name)
sys.exit(f"These did not finish: {', '.join(failed)}" if failed else 0)
