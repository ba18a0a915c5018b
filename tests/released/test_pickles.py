"""What a release pickled opens in this one, and gives the same answers."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.released.stored import answers

PICKLES = sorted(Path(__file__).parent.glob("*/*.pickle"))


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_pickle_opens_and_answers_alike(path):
    with path.open("rb") as file:
        stored = pickle.load(file)
    expected = np.load(path.with_suffix(".npz")).values()
    for found, released in zip(answers(path.stem, stored), expected, strict=True):
        np.testing.assert_allclose(found, released, rtol=1e-9, atol=1e-12)
    assert "object at 0x" not in repr(stored)
    pickle.dumps(stored)
