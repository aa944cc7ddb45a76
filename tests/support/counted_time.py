"""A clock that counts work, so that a budget of seconds buys the same on every machine."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from sojourn.agents import highs
from sojourn.agents.planners.fitting import Fitting
from sojourn.agents.policy_search.softmax_rollouts import SoftmaxRollouts
from sojourn.agents.racing.arena import work_of
from sojourn.envs.engine import stopwatch
from sojourn.envs.engine.rollouts import Rollouts


def _simulated(totals, rollouts, steps):
    work = work_of(getattr(rollouts._policy, "_policy", rollouts._policy))
    return np.full(len(totals), steps).sum() * max(work / 4, 1) + 100


@contextmanager
def counted_time(step=1e-6):
    """A simulated decision takes `step` seconds, and a fit a tenth of that for each number."""
    now = 0.0

    def charge(owner, name, steps):
        function = getattr(owner, name)

        def charged(*arguments, **named):
            nonlocal now
            found = function(*arguments, **named)
            now += step * steps(found, *arguments)
            return found

        patch.setattr(owner, name, charged)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")
        patch.setattr(stopwatch, "time", SimpleNamespace(perf_counter=lambda: now))
        patch.setattr("numba.core.event.timer", lambda: 0.0)
        charge(Rollouts, "run", _simulated)
        charge(
            SoftmaxRollouts, "run", lambda sample, _, actor, *others: sample.steps * len(actor) / 30
        )
        charge(highs, "run", lambda *_: 100_000)
        charge(Fitting, "__init__", lambda _, fit, *others: fit.count * fit.features.size / 10)
        yield
