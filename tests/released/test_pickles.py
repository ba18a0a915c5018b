"""What a release pickled or saved opens in this one, and gives the same answers."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxcov as jc
from tests.released.stored import LIKE, answers

HERE = Path(__file__).parent
STORED = sorted([*HERE.glob("*/*.pickle"), *HERE.glob("*/*.saved.npz")])


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_what_a_release_stored_opens_and_answers_alike(path):
    name = path.stem.removesuffix(".saved")
    stored = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else jc.load(path, LIKE)
    expected = np.load(path.with_name(f"{name}.npz")).values()
    for found, released in zip(answers(name, stored), expected, strict=True):
        np.testing.assert_allclose(found, released, rtol=1e-9, atol=1e-12)
    assert "object at 0x" not in repr(stored)
    pickle.dumps(stored)
