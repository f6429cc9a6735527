"""Solves across two network namespaces, which the tests make, join by a cable, and remove."""

import json
import os
import secrets
import shutil
import stat
import subprocess
import sys

import descent
import pytest
import support
from descent import assert_right, records, until

ADDRESSES = ("10.91.0.1", "10.91.0.2")


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


@pytest.fixture
def nodes():
    """The names of two namespaces. In each, `cable` leads to the other, and nothing leads anywhere else."""
    if os.geteuid() or shutil.which("ip") is None:
        pytest.skip("network namespaces need root and iproute2")
    names = [f"parsolve-{secrets.token_hex(4)}" for _ in ADDRESSES]
    try:
        try:
            for name in names:
                ip("netns", "add", name)
            ip(
                "-n",
                names[0],
                "link",
                "add",
                "cable",
                "type",
                "veth",
                "peer",
                "name",
                "cable",
                "netns",
                names[1],
            )
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces are not allowed here: {error.stderr.strip()}")
        for name, address in zip(names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "cable")
            for link in ("lo", "cable"):
                ip("-n", name, "link", "set", link, "up")
        until(lambda: all("state UP" in ip("-n", name, "link", "show", "cable") for name in names), "carrier")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def packets_sent(node):
    return json.loads(ip("-n", node, "-json", "-stats", "link", "show", "cable"))[0]["stats64"]["tx"][
        "packets"
    ]


def program(path, body):
    path.write_text(f"#!/bin/bash\n{body}\n")
    path.chmod(0o755)
    return path


def test_mpi_solves_across_the_cable(nodes, tmp_path):
    if "HYDRA" not in support.run([support.mpirun(2)[0], "--version"]).stdout:
        pytest.skip("this test starts ranks the way MPICH's mpirun does")
    # It stands in for ssh: `remote [-x] HOST WORDS`.
    remote = program(
        tmp_path / "remote",
        f"[[ $1 == -* ]] && shift\nnode={nodes[0]}\n[[ $1 == {ADDRESSES[1]} ]] && node={nodes[1]}\n"
        'exec ip netns exec "$node" bash -c "${*:2}"',
    )
    how = ["-launcher", "ssh", "-launcher-exec", remote, "-iface", "cable", "-hosts", ",".join(ADDRESSES)]
    descent.solve(max_iter=1, checkpoint=tmp_path / "walk.ck")
    done = support.run(
        ["ip", "netns", "exec", nodes[0], *support.mpirun(2), *how, sys.executable, descent.__file__, "mpi"],
        cwd=tmp_path,
        env={"UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "cable", "FI_PROVIDER": "tcp"},
        timeout=90,
    )
    assert done.returncode == 0 and len(records(tmp_path)) == 2, done.stdout + done.stderr
    for record in records(tmp_path):
        assert_right(record)
    assert packets_sent(nodes[1]) >= descent.STEPS


def test_a_generated_dask_job_solves_across_the_cable_with_tls(nodes, cli, tmp_path, monkeypatch):
    pytest.importorskip("cryptography")
    monkeypatch.chdir(tmp_path)
    # It stands in for PBS: one task on each node, with a bare environment.
    program(
        tmp_path / "pbsdsh",
        f'for node in {" ".join(nodes)}; do ip netns exec "$node" env -i "${{@:2}}" & done; wait',
    )
    keys = ["backend=dask", "nodes=2", "tasks_per_node=1", "interface=cable"]
    command = ["--", sys.executable, descent.__file__, "dask"]
    script = cli("launch", "pbs", *(f"--set={key}" for key in keys), *command)[1]
    (tmp_path / "job.sh").write_text(script)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    job = support.start(["ip", "netns", "exec", nodes[0], "bash", "job.sh"], env=env)
    until(lambda: (tmp_path / "running").exists() or job.poll() is not None, "the solve to start", 120)

    (private,) = tmp_path.glob(".parsolve-dask.*")
    key = (private / "key.pem").read_text().splitlines()[1]
    assert [stat.S_IMODE(path.stat().st_mode) for path in (private, private / "key.pem")] == [0o700, 0o600]
    keyless = [*support.PARSOLVE, "doctor", "--scheduler", private / "scheduler.json"]
    refused = support.run(["ip", "netns", "exec", nodes[1], *keyless])
    assert refused.returncode == 2 and "tls://" in refused.stderr and "Traceback" not in refused.stderr

    (tmp_path / "running").unlink()
    done = support.finish(job, 120)
    assert done.returncode == 0, done.stderr
    assert f"2 of 2 Dask workers at tls://{ADDRESSES[0]}" in done.stderr
    assert key not in script + done.stdout + done.stderr and not private.exists()
    assert_right(records(tmp_path)[0])
    assert packets_sent(nodes[1]) >= descent.STEPS
