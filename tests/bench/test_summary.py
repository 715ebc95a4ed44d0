from argparse import Namespace

import pytest
from support import needs

from pyomo_ulo.bench import summary
from pyomo_ulo.bench.tables import write_csv


def lines(kind, *speedups, **more):
    return [{"kind": kind, "rival": "a loop", "speedup": each} | more for each in speedups]


@needs("matplotlib")
def test_medians_and_losses_over_all_files(tmp_path):
    tours = lines("tours", 3) + lines("tours", 243, limit="rival")
    write_csv(lines("fits", 2, 0.25) + lines("fits", None), tmp_path / "first.csv")
    write_csv(lines("fits", 9, **{"arrays speedup": 30}) + tours, tmp_path / "second.csv")
    write_csv([{"instance": "no rival", "seconds": 1}], tmp_path / "third.csv")
    rows, _ = summary.run(Namespace(output=tmp_path, only=""))
    assert [list(row.values()) for row in rows] == [
        ["tours", 2, "a loop", "over 120", "3", None],
        ["fits", 3, "a loop", "2", "0.25", "30"],
    ]
    assert (tmp_path / "speedups.png").stat().st_size


def test_a_speedup_that_is_no_number(tmp_path):
    write_csv(lines("fits", "1,5"), tmp_path / "edited.csv")
    with pytest.raises(ValueError, match=r"edited\.csv' has the speed-up '1,5'"):
        summary.run(Namespace(output=tmp_path, only=""))
