import pytest
from random_atoms import WAYS, check


@pytest.mark.parametrize("seed", [*range(15), 123, 141, 143, 147, 347])
def test_against_brute_force(seed):
    check(seed, WAYS[seed % len(WAYS)])
