"""Cut and garbled files end in InputError or are read: no other error, no crash, no hang, no huge allocation.

The cases run in a child process with caps on memory and time. `python test_files_garbled.py FOLDER COUNT`
tries more of them.
"""

import resource
import signal
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import psutil
import scipy.io
import support
from test_files_formats import FORMATS, X, whole
from test_files_models import FIXED, LP, MPS
from test_files_tables import LABELLED

from parsolve import InputError
from parsolve.data import is_model, read_model

TEXTS = {"free.mps": MPS, "fixed.mps": FIXED, "model.lp": LP, "labelled.csv": LABELLED}
SAVERS = FORMATS | {name: lambda path, text=text: path.write_text(text) for name, text in TEXTS.items()}
SAVERS["plain.mat"] = lambda path: scipy.io.savemat(path, {"A": X})
SAVERS["struct.mat"] = lambda path: scipy.io.savemat(path, {"S": {"note": "text", "inner": {"A": X[:2]}}})
CHECKSUMMED = (".npz", ".gz", ".bz2", ".xz")


def garble(content, rng):
    data = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) if rng.random() < 0.6 else min(len(data), 256))
        match rng.integers(4):
            case 0:
                data[at] ^= 1 << rng.integers(8)
            case 1:
                data[at : at + 4] = rng.choice([b"\xff\xff\xff\x7f", b"\xff" * 4, b"9999", b'\n",\0'])
            case 2:
                data[at : at + 8] = rng.bytes(8)
            case 3:
                data[at : at + 1] = b"" if rng.random() < 0.5 else b"99999999999"
    return bytes(data)


def outcome(path, content):
    path.write_bytes(content)
    signal.alarm(60)
    try:
        return read_model(str(path)).A.toarray() if is_model(str(path)) else whole(path)
    except InputError as error:
        assert path.name in str(error), error
        return None


def try_cases(folder, count, names):
    for name in names or SAVERS:
        SAVERS[name](path := folder / name)
        content, rng = path.read_bytes(), np.random.default_rng(zlib.crc32(name.encode()))
        for case in range(count):
            print(name, case, flush=True)
            # A table that is cut may still be one, and so may a last number that lost digits.
            cut = outcome(path, content[: rng.integers(len(content) - 3)])
            assert cut is None or name.endswith(".csv")
            found = outcome(path, garble(content, rng))
            assert found is None or not name.endswith(CHECKSUMMED) or np.array_equal(found, X)


def test_cut_and_garbled_files(tmp_path):
    done = support.run([sys.executable, __file__, tmp_path, 25])
    assert done.returncode == 0, done.stdout[-100:] + done.stderr[-3000:]
    assert len(done.stdout.splitlines()) == 25 * len(SAVERS)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cap = psutil.Process().memory_info().vms + 2**31
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    try_cases(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
