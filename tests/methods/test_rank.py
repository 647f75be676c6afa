from types import SimpleNamespace

import numpy as np
import pytest

from distgp.methods.columnwise import choose_rank


@pytest.mark.parametrize(
    ("held_out_rmse", "expected"),
    [
        pytest.param([0.03, 0.1, 0.1, 0.1, 1.0, 1.1], 4, id="noise at the end is left out"),
        pytest.param([0.03, 0.3, 1.7, 0.1, 0.1, 1.0], 5, id="one failure keeps the later ones"),
        pytest.param([1.2, 1.0, 1.1, 1.0, 1.0, 1.3], 1, id="nothing can be predicted"),
    ],
)
def test_the_rank_ends_with_the_last_component_that_helps(held_out_rmse, expected):
    def fit(stop, unavoidable, earlier):
        return [
            SimpleNamespace(accuracy=[SimpleNamespace(new_point_rmse=rmse)])
            for rmse in held_out_rmse[len(earlier) : stop]
        ]

    truncation = 0.5 ** np.arange(7)
    assert len(choose_rank(truncation, fit)) == expected
