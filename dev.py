"""Run a command in this checkout's own environment, which is made on first use.

    python3 dev.py mpirun -n 2 parsolve demo
    python3 dev.py pytest

The environment is .venv, with parsolve (editable), the MPICH wheel and the development tools.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"


def prepare():
    stamp, wanted = HOME / "installed-from.toml", (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == wanted:
        return
    print(f"Installing parsolve and its tools into {HOME} ...", file=sys.stderr)
    venv.create(HOME, with_pip=True, symlinks=True)
    python = HOME / "bin" / "python"
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", ".[mpich,dev]"]
    if subprocess.run(install, cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("The installation failed; see pip's messages above.")
    # pip would compile on one core, and also much that is seldom imported.
    unused = "/(tests|mypyc?|numba/cuda|pygments/lexers)/"
    compile_all = [python, "-m", "compileall", "-qq", "-j0", "-x", unused, ".venv/lib", "parsolve"]
    subprocess.run(compile_all, cwd=ROOT)
    stamp.write_bytes(wanted)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.version_info < (3, 11):
        sys.exit(f"{__doc__}It needs Python 3.11 or later.")
    prepare()
    os.environ |= {"VIRTUAL_ENV": str(HOME), "PATH": f"{HOME / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    try:
        os.execvp(sys.argv[1], sys.argv[1:])
    except OSError as error:
        sys.exit(f"Cannot run {sys.argv[1]}: {error.strerror}")
