"""Which MPI library mpi4py loads. Run as a program, so that a library that cannot start harms nobody."""

import json
import subprocess
import sys


def describe_library() -> dict[str, str] | None:
    """The library's name and file, or None if there is none."""
    probe = subprocess.run([sys.executable, "-P", __file__], capture_output=True, stdin=subprocess.DEVNULL)
    return json.loads(probe.stdout.splitlines()[-1]) if probe.returncode == 0 else None


if __name__ == "__main__":
    import mpi4py
    import psutil

    mpi4py.rc.initialize = False
    from mpi4py import MPI

    files = [area.path for area in getattr(psutil.Process(), "memory_maps", list)() if "/libmpi" in area.path]
    name = " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].partition(",")[0].split())
    print(json.dumps({"name": name, "file": min(files, key=len, default="")}))
