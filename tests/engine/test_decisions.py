import json

import pytest

from tests.decisions import RECORDED, SEEDS, SHORT, decisions


@pytest.mark.parametrize("seed", [SEEDS[0], *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS[1:])])
@pytest.mark.parametrize("preset", SHORT)
def test_a_preset_decides_as_it_was_recorded(preset, seed):
    recorded = json.loads(RECORDED.read_bytes())[f"{preset} {seed}"]
    near = [[pytest.approx(cell, 1e-3, 1e-3) if type(cell) is float else cell for cell in row] for row in recorded]
    assert decisions(preset, seed) == near
