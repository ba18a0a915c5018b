"""Processes inside a user's `shard_map`, with sharded inputs, and on a second device."""

import subprocess
import sys

from tests.solvers import sharded_by_a_user


def test_on_two_devices():
    command = [sys.executable, sharded_by_a_user.__file__]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert result.returncode == 0, result.stderr
