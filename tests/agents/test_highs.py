import os
import signal

import numpy as np
import pytest

from sojourn.agents import ExactAgent, LPAgent, Polynomial, highs
from sojourn.envs import make_model


def test_a_small_program_has_its_closed_form_answer():
    # The least 2x + 3y with x + y >= 4 and 0 <= x <= 1 is at (1, 3), where the row's price is 3.
    answer = highs.minimize(
        np.array([2.0, 3.0]), np.ones((1, 2)), (4, np.inf), (0, np.array([1, np.inf]))
    )
    assert answer.is_optimal
    assert answer.x == pytest.approx([1, 3])
    assert answer.duals == pytest.approx([3])


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "make", [lambda m: ExactAgent(m, method="lp"), lambda m: LPAgent(m, basis=Polynomial(3))]
)
def test_ctrl_c_during_the_simplex_method_reaches_the_caller(make, monkeypatch):
    unpatched, sent = highs.new_solver, []

    def press_ctrl_c(event):
        if not sent:
            sent.append(True)
            os.kill(os.getpid(), signal.SIGINT)

    def new_solver(*arguments, **options):
        solver = unpatched(*arguments, **options)
        solver.cbSimplexInterrupt.subscribe(press_ctrl_c)
        return solver

    monkeypatch.setattr(highs, "new_solver", new_solver)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            make(make_model("CrissCross", buffer=8)).learn()
    finally:
        signal.signal(signal.SIGINT, inherited)
