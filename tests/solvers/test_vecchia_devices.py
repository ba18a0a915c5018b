"""Vecchia gives the same results on one device, on several, and across two processes."""

import ipaddress
import json
import os
import socket
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

from tests.solvers import on_a_mesh


@pytest.fixture(scope="module")
def alone():
    return on_a_mesh.results(None)


def run(*commands):
    """The results of one process for each list of arguments, run together."""
    # A proxy would take the processes' traffic off this machine.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [
        subprocess.Popen(
            [sys.executable, on_a_mesh.__file__, *map(str, arguments)],
            stdout=subprocess.PIPE,
            env=env,
        )
        for arguments in commands
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def assert_same(results, expected):
    for name, value in expected.items():
        assert_allclose(results[name], value, rtol=1e-6 if name == "estimates" else 1e-10)


def host_name_is_loopback():
    try:
        found = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


def test_four_devices(alone):
    (results,) = run([4])
    assert (results["devices"], results["hosts"]) == (4, 1)
    assert_same(results, alone)


def test_two_processes(alone):
    if not host_name_is_loopback():
        pytest.skip("The collectives listen on the host's name, which is not a loopback address.")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = run([1, 0, port], [1, 1, port])
    assert (first["devices"], first["hosts"]) == (2, 2)
    assert first == second
    assert_same(first, alone)
