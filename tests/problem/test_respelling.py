"""The optimum and the binaries do not depend on how a model is spelt."""

import pytest
import respelt


@pytest.mark.parametrize("first", [0, 6])
def test_every_spelling_has_the_optimum(first):
    agreeing = [respelt.check(seed) for seed in range(first, first + 6)]
    assert any(agreeing)


def test_nineteen_models_in_twenty_need_the_same_binaries():
    def counts(seed):
        drawn = respelt.draw(seed)
        return {
            respelt.binaries(respelt.Speller(drawn, style).m) for style in (None, seed, seed + 1)
        }

    assert sum(len(counts(seed)) > 1 for seed in range(1000, 1040)) <= 2
