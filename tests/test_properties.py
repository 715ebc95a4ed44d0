"""A slice of the properties' seeds, with every kind of model in it."""

import properties
import pytest
from support import needs

#: Seeds on which a fault once showed.
FORMER = {
    "fixing": [
        70,
        104,
        164,
        278,
        509,
        713,
        749,
        788,
        10229,
        20204,
        30085,
        30685,
        50769,
        51459,
        43779,
        62619,
        60344,
        30884,
        300558,
        400193,
        603204,
        800094,
    ],
    "options": [70524],
    "cents": [
        51,
        54,
        81,
        202,
        798,
        10070,
        10426,
        20754,
        30362,
        31529,
        50091,
        71507,
        71881,
        301058,
        401223,
        600931,
        603384,
        802754,
        1000571,
    ],
}


@needs("pyscipopt")
@pytest.mark.parametrize("name", properties.PROPERTIES)
def test_the_optimum_is_kept(name):
    seeds = [*range(2 * len(properties.KINDS)), *FORMER[name]]
    endings = list(map(properties.PROPERTIES[name], seeds))
    assert "unsolved" not in endings
    assert endings.count("optimal") > len(seeds) / 2
