"""Memory and time of solves from large files on two ranks, and the speed and memory of the readers.

It writes about 6 GB under benchmarks/.data and removes them again.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

import parsolve as ps
from benchmarks.harness import DATA, Contestant, peak_bytes, race, report, timed
from parsolve.backends import open_team
from parsolve.data import ArrayRows, File, as_rows
from parsolve.data.convert import convert
from parsolve.data.convert.writers import WRITERS

DIMENSION, UNKNOWNS, PER_ROW, AT_ONCE = 100, 20_000, 25, 20_000


def write(path: Path, blocks: Iterator[Any]) -> str:
    WRITERS[path.suffix]((ArrayRows(block, "rows") for block in blocks), path, File(""), str(path.parent))
    return str(path)


def write_points(path: Path, rows: int, dtype: Any = np.float64) -> str:
    rng = np.random.default_rng(0)
    return write(
        path, ((100 * rng.random((AT_ONCE, DIMENSION))).astype(dtype) for _ in range(rows // AT_ONCE))
    )


def write_system(folder: Path, rows: int) -> dict[str, str]:
    """The problem `ineq`, with as many rows as asked."""
    rng, upper = np.random.default_rng(0), []
    solution = rng.standard_normal(UNKNOWNS)

    def blocks() -> Iterator[sp.csr_array]:
        band = UNKNOWNS // PER_ROW  # one entry in each band of columns, so that none is repeated
        for _ in range(rows // AT_ONCE):
            columns = rng.integers(band, size=(AT_ONCE, PER_ROW)) + band * np.arange(PER_ROW)
            values = rng.standard_normal((AT_ONCE, PER_ROW))
            values /= np.linalg.norm(values, axis=1, keepdims=True)
            parts = (values.ravel(), columns.ravel(), PER_ROW * np.arange(AT_ONCE + 1))
            upper.append(
                (block := sp.csr_array(parts, (AT_ONCE, UNKNOWNS))) @ solution + rng.random(AT_ONCE) / 50
            )
            yield block

    return {"matrix": write(folder / "A.npz", blocks()), "upper": write(folder / "upper.npy", iter(upper))}


def figures(action: Any) -> dict[str, Any]:
    idle = peak_bytes()
    seconds, _ = timed(action)
    return {"seconds": seconds, "peak": peak_bytes(), "idle": idle}


def hull(points: str) -> dict[str, Any]:
    def solve(rows: Any) -> None:
        with ps.Hull(rows, backend="mpi") as cloud:
            answer = cloud.contains(np.array([[50.0], [95.0]]).repeat(DIMENSION, axis=1))
        assert list(answer.status) == ["inside", "outside"], answer.status

    solve(np.load(points, mmap_mode="r")[:2000].copy())
    return figures(lambda: solve(points))


def feasibility(matrix: str, upper: str) -> dict[str, Any]:
    def solve(A: Any, b: Any) -> None:
        answer = ps.feasible_point(ps.Linear(A, None, b), backend="mpi")
        assert answer.status == "feasible", answer.status

    solve(as_rows(matrix, "A").read(0, 2000), np.load(upper, mmap_mode="r")[:2000])
    return figures(lambda: solve(matrix, upper))


def total(start: int, block: np.ndarray) -> float:
    return block.sum()


def load(path: str) -> dict[str, Any]:
    with open_team("mpi", None) as team:
        rows = team.rows(path, "rows")
        return figures(lambda: team.shard(total, rows))


def conversion(source: str, target: str) -> dict[str, Any]:
    return figures(lambda: convert(File(source), target))


def parse(path: str, peer: bool) -> dict[str, Any]:
    if not peer:
        return figures(lambda: as_rows(path, "rows"))
    return figures(
        lambda: scipy.io.mmread(path).tocsr() if path.endswith("mtx") else np.loadtxt(path, delimiter=",")
    )


def report_share(what: str, found: dict[str, Any], share: float) -> None:
    report(f"{what}: a rank's peak memory / its share", found["peak"] / share, at_most=1.3)
    report(f"{what}: the same, less the idle process", (found["peak"] - found["idle"]) / share)


def report_growth(what: str, small: dict[str, Any], large: dict[str, Any]) -> None:
    report(f"{what}: time at ten times the size", large["seconds"] / small["seconds"], at_most=12)
    report(f"{what}: memory at ten times the size", large["peak"] / small["peak"], at_most=12)


def points(folder: Path) -> None:
    sizes = {"0.4 GB": 500_000, "4 GB": 5_000_000}
    paths = {name: write_points(folder / f"{rows}.npy", rows) for name, rows in sizes.items()}
    found = race({name: Contestant(hull, {"points": path}, ranks=2) for name, path in paths.items()})
    report_share("4 GB of points", found["4 GB"], 2e9)
    report_growth("points", *found.values())


def nonzeros(folder: Path) -> None:
    contestants = {}
    for name, rows in (("10 M", 400_000), ("100 M", 4_000_000)):
        (folder / name).mkdir()
        contestants[name] = Contestant(feasibility, write_system(folder / name, rows), ranks=2)
    found = race(contestants, rounds=1)
    report_share(
        "100 M nonzeros", found["100 M"], sum(p.stat().st_size for p in (folder / "100 M").iterdir()) / 2
    )
    report_growth("nonzeros", *found.values())


def formats(folder: Path) -> None:
    rows = 1_000_000
    paths = [write_points(folder / f"points{ending}", rows) for ending in (".npy", ".h5", ".parquet")]
    paths.append(write_points(folder / "integers.npy", rows, np.int64))
    np.save(folder / "fortran.npy", np.asfortranarray(np.load(paths[0], mmap_mode="r")))
    paths.append(str(folder / "fortran.npy"))
    found = race({Path(path).name: Contestant(load, {"path": path}, ranks=2) for path in paths}, rounds=1)
    for name, rank in found.items():
        report(
            f"{name}: memory for a rank's rows / its share",
            (rank["peak"] - rank["idle"]) / (4 * rows * DIMENSION),
        )


def text(folder: Path) -> None:
    rng = np.random.default_rng(0)
    np.savetxt(folder / "piece", rng.standard_normal((2000, DIMENSION)), "%.15g", ",")
    for name, scale in (("small", 1), ("large", 10)):
        (folder / f"{name}.csv").write_bytes((folder / "piece").read_bytes() * 15 * scale)
        i, j = rng.integers(100_000, size=(2, 2_000_000 * scale))
        scipy.io.mmwrite(
            folder / f"{name}.mtx", sp.coo_array((rng.random(len(i)), (i, j))), symmetry="general"
        )
    for ending, target, peer in (("csv", "out.npy", "numpy.loadtxt"), ("mtx", "out.npz", "scipy.io.mmread")):
        small, large = (str(folder / f"{name}.{ending}") for name in ("small", "large"))
        readers = {
            name: Contestant(parse, {"path": small, "peer": name == peer}) for name in ("parsolve", peer)
        }
        found = race(readers)
        report(f"reading .{ending}: speed / {peer}'s", found[peer]["seconds"] / found["parsolve"]["seconds"])
        jobs = ({"source": source, "target": str(folder / target)} for source in (small, large))
        found = race({Path(job["source"]).name: Contestant(conversion, job) for job in jobs}, rounds=1)
        report_growth(f"converting .{ending}", *found.values())


def main(*chosen: str) -> None:
    DATA.mkdir(exist_ok=True)
    for part in (points, nonzeros, formats, text):
        if part.__name__ in chosen or not chosen:
            with tempfile.TemporaryDirectory(dir=DATA) as folder:
                part(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
