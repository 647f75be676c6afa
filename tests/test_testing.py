"""The example simulators."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from distgp.testing import ball_drop, borehole, piston, robot_arm


def test_simulators_at_known_points():
    def middle(simulator):
        return float(simulator({name: np.mean(span) for name, span in simulator.bounds.items()}))

    assert middle(borehole) == pytest.approx(70.8729, abs=1e-3)
    assert middle(piston) == pytest.approx(0.4644, abs=1e-4)
    straight = {f"theta{i}": 0.0 for i in range(1, 5)} | {f"L{i}": 0.5 for i in range(1, 5)}
    assert robot_arm(straight) == pytest.approx(2)
    assert robot_arm(straight | {"theta3": np.pi / 2}) == pytest.approx(np.sqrt(2))


def test_the_ball_drop_solves_its_equation_of_motion():
    times = ball_drop({"R": 0.1, "C": 0.07}).values
    fall = solve_ivp(
        lambda t, s: [s[1], 9.8 - 0.7 * s[1] ** 2], [0, 99], [0, 0], t_eval=times, rtol=1e-9
    )
    np.testing.assert_allclose(fall.y[0], np.arange(1, 26), rtol=1e-5)
