"""Checkpoints survive kills, move between layouts, and are never trusted or overwritten blindly."""

import errno
import json
import os
import random
import resource
import signal
import sys
import time
import zipfile
from unittest import mock

import descent
import numpy as np
import pytest
import support
from descent import A, B, assert_right, solve

import parsolve as ps
from parsolve.run.archive import read_archive, write_archive


@pytest.fixture
def path(tmp_path):
    """A checkpoint after seven iterations."""
    assert solve(max_iter=7, checkpoint=tmp_path / "ck")["iterations"] == 7
    return tmp_path / "ck"


def killed_again_and_again(path):
    """Runs as a process of its own. Each run is a fork, which spares it the imports."""
    options = {"steps": 10**9, "workers": 2, "checkpoint": path, "checkpoint_every": 0}
    solve(**options, max_iter=1)
    chance, reached = random.Random(0), []
    for _ in range(20):
        before = os.stat(path).st_mtime_ns
        if (child := os.fork()) == 0:
            solve(**options)
            os._exit(1)
        while os.stat(path).st_mtime_ns == before and os.waitpid(child, os.WNOHANG) == (0, 0):
            time.sleep(0.001)
        time.sleep(chance.uniform(0, 0.05))
        os.kill(child, signal.SIGKILL)
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
        reached.append(json.loads(read_archive(path, "checkpoint", 1)["record"].item()))
    print(json.dumps([dict(record["saved"]["dict"])["iterations"] for record in reached]))


def test_twenty_kills_change_no_bit_and_leave_no_litter(tmp_path):
    done = support.run([sys.executable, __file__, tmp_path / "ck"], env={"OPENBLAS_NUM_THREADS": 1})
    assert done.returncode == 0, done.stderr
    reached = json.loads(done.stdout)
    assert len(reached) == 20 and reached == sorted(reached) and len(set(reached)) > 10
    options = {"steps": 10**9, "workers": 2, "max_iter": reached[-1] + 10}
    (tmp_path / ".ck.0123abcd.part").write_bytes(b"what a kill in the middle of a save leaves")
    steps = []
    resumed, unbroken = solve(**options, checkpoint=tmp_path / "ck", callback=steps.append), solve(**options)
    assert len(steps) == 10
    assert all(resumed[field] == unbroken[field] for field in ("x", "trail", "iterations", "passes"))
    assert os.listdir(tmp_path) == ["ck"]


def up_to(path, iterations, **options):
    steps = []
    return solve(checkpoint=path, max_iter=iterations, callback=steps.append, **options), len(steps)


def test_saved_on_two_ranks_it_finishes_on_three_and_on_dask(tmp_path, client, on_ranks):
    first, second = tmp_path / "first", tmp_path / "second"
    on_ranks(2, up_to, first, 390)
    second.write_bytes(first.read_bytes())
    finished = [
        *on_ranks(3, up_to, first, None),
        up_to(second, None, backend=client),
    ]
    for result, steps in finished:
        assert steps == 10
        assert_right(result)


def test_a_finished_solve_gives_its_answer_again_without_a_step(path):
    assert_right(solve(checkpoint=path))
    result, steps = up_to(path, None)
    assert steps == 0
    assert_right(result)


def refused(path, complaint, **changes):
    before = path.read_bytes()
    with pytest.raises(ps.InputError, match=complaint) as caught:
        solve(checkpoint=path, **changes)
    assert str(path) in str(caught.value) and path.read_bytes() == before


def test_a_checkpoint_of_another_solve_is_refused_and_left_alone(path):
    nudged = A.copy()
    nudged[41, 2] = np.nextafter(nudged[41, 2], 9)
    refused(path, "different data", a=nudged)
    refused(path, "different data", a=A[::-1], b=B[::-1])
    refused(path, "different steps", steps=5)


def test_a_second_solve_is_refused_the_checkpoint_until_its_owner_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr("parsolve.run.owner._PATIENCE", 0.1)
    owner = support.start([sys.executable, descent.__file__, "local"], cwd=tmp_path)
    try:
        descent.until((tmp_path / "running").exists, "the first solve")
        (tmp_path / "alias").symlink_to("walk.ck")
        for name in ("walk.ck", "alias"):
            with pytest.raises(
                ps.InputError, match=f"{name} is in use by another solve, in process {owner.pid} "
            ):
                solve(checkpoint=tmp_path / name)
    finally:
        owner.kill()
        support.finish(owner)
    assert_right(solve(checkpoint=tmp_path / "walk.ck"))
    assert sorted(os.listdir(tmp_path)) == ["alias", "running", "walk.ck"]


def test_so_is_a_second_solve_in_the_same_process(path):
    assert_right(solve(checkpoint=path, callback=lambda _: refused(path, "in this process")))


def test_a_file_system_without_locks_refuses_nobody(path):
    with mock.patch("os.lockf", side_effect=OSError(errno.ENOLCK, "No locks available")):
        assert_right(solve(checkpoint=path))
    assert os.listdir(path.parent) == ["ck"]


def test_other_files_are_refused_and_left_alone(path):
    arrays = read_archive(path, "checkpoint", 1)
    content = {name: value for name, value in arrays.items() if not name.startswith("format")}
    write_archive(path, "checkpoint", 99, content)
    refused(path, "version 99")
    write_archive(path, "result", 1, content)
    refused(path, "it is a parsolve result")
    write_archive(path, "checkpoint", 1, {"record": content["record"]})
    refused(path, "damaged")
    with open(path, "wb") as file:
        np.savez(file, **arrays | {"array0": np.array([print], dtype=object)})
    refused(path, "damaged")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("thesis.tex", "years of work")
    refused(path, "some other archive")
    for text in (b"", b"NAME afiro\n"):
        path.write_bytes(text)
        refused(path, "no parsolve checkpoint")


def test_a_damaged_checkpoint_is_refused_unless_the_damage_is_harmless(path):
    good, right = path.read_bytes(), solve(max_iter=8)["trail"]
    chance, refusals = random.Random(1), 0
    for trial in range(300):
        at = chance.randrange(len(good))
        flipped = good[:at] + bytes([good[at] ^ 1 << chance.randrange(8)]) + good[at + 1 :]
        path.write_bytes(damaged := flipped if trial % 10 else good[:at])
        try:
            assert solve(checkpoint=path, max_iter=8)["trail"] == right  # a time stamp, say
        except ps.InputError as error:
            refusals += 1
            assert str(path) in str(error) and path.read_bytes() == damaged
    assert refusals > 200


def without_room(path):
    """Runs as a process of its own: a limit on the size of files fails a write as a full disk does."""
    solve(checkpoint=f"{path}.warm", max_iter=1)
    os.remove(f"{path}.warm")
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
    stopped = solve(checkpoint=path, time_limit=0)
    print(json.dumps([stopped, solve(checkpoint=path, checkpoint_every=0)]))


def test_a_full_disk_keeps_the_last_good_checkpoint_and_the_solve_going(path):
    good = path.read_bytes()
    done = support.run([sys.executable, __file__, path, "full"])
    stopped, finished = json.loads(done.stdout)
    assert not stopped["resumable"] and "last save failed" in stopped["message"]
    assert_right(finished)
    assert "the last good one is kept" in done.stderr
    assert path.read_bytes() == good and os.listdir(path.parent) == ["ck"]


def test_a_folder_that_vanishes_costs_only_the_saves(tmp_path):
    (tmp_path / "here").mkdir()

    def move(progress):
        if progress.iteration == 5:
            (tmp_path / "here").rename(tmp_path / "gone")

    with pytest.warns(RuntimeWarning, match="could not write the checkpoint"):
        assert_right(solve(checkpoint=tmp_path / "here" / "ck", checkpoint_every=0, callback=move))
    result, steps = up_to(tmp_path / "gone" / "ck", None)
    assert steps == 396
    assert_right(result)


@pytest.mark.parametrize("flag", ["--checkpoint", "--out"])
def test_a_bad_output_path_is_reported_before_the_input_is_read(flag, cli, tmp_path):
    (tmp_path / "folder.npz").mkdir()
    for bad in (tmp_path / "missing" / "r.npz", tmp_path / "folder.npz"):
        code, _, err = cli("feasible", tmp_path / "unread.npy", "--upper", 1, flag, bad)
        assert code == 2 and f"{flag} {bad}" in err


if __name__ == "__main__":
    (without_room if sys.argv[2:] else killed_again_and_again)(sys.argv[1])
