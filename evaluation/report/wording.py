"""Numbers and criteria in words. A cost is shown as positive, so its bounds change places."""

import json
import math
from collections.abc import Mapping
from typing import Any

from sojourn.agents.gap_estimate.gap import rough_gap
from sojourn.evaluation.simulation import Simulation

_DIGITS = 5
_TELLING = 0.5  # the widest range that says something, as a share of the value


def shown(reward: Any, costs: bool) -> Any:
    return 0.0 - reward if costs and reward is not None else reward


def shown_ends(lower: Any, upper: Any, costs: bool) -> tuple[Any, Any]:
    return (shown(upper, costs), shown(lower, costs)) if costs else (lower, upper)


def measure(costs: bool, discount: float | None) -> str:
    word = "cost" if costs else "reward"
    if discount is None:
        return f"{word} per unit of time"
    if discount == 1:
        return f"total {word} of an episode"
    return f"{word} from the start, at discount {discount:.12g}"


def title(
    name: str, arguments: Mapping[str, Any], costs: bool, discount: float | None
) -> list[str]:
    first = f"{name}: {measure(costs, discount)}"
    return [first, assignments(arguments)] if arguments else [first]


def bounds_name(discount: float | None, proved: bool) -> str:
    equations = "(3.7)" if discount is None else "(2.4, 2.6)"
    return f"{equations} {'bounds' if proved else 'estimates'}"


def meanings_of_bounds(discount: float | None) -> dict[str, str]:
    source = "from the agent's own value function, by Schweitzer and Seidmann's formula"
    return {
        bounds_name(discount, True): f"proved {source}. However wide, they enclose both the "
        "policy's value and the optimum.",
        bounds_name(discount, False): f"{source}, but on sampled states. They are not bounds.",
        "Tightened": "the narrowest proved range that holds the policy's value and the optimum.",
    }


def number(value: float | None, like: float | None = None, digits: int = _DIGITS) -> str:
    """Five significant digits, or the decimals that `like` would get.

    Very large and very small numbers get an exponent, and then `digits` in all.
    """
    if value is None:
        return ""
    if math.isinf(value):
        return str(value)
    size = abs(like if like and math.isfinite(like) else value)
    if size and not 1e-3 <= size < 1e9:
        return f"{value:.{digits - 1}e}"
    decimals = max(_DIGITS - 1 - math.floor(math.log10(size)), 0) if size else 0
    return f"{value:z,.{decimals}f}"


def whole(count: int | None) -> str:
    return "" if count is None else f"{count:,}"


def interval(mean: float | None, half_width: float | None) -> str:
    return "" if mean is None else f"{number(mean)} ± {number(half_width, mean, 2)}"


def no_value(discount: float | None) -> str:
    return "may never end" if discount == 1 else "unstable"


def simulated(found: Simulation, costs: bool) -> str:
    if found.stable is False:
        return no_value(found.discount)
    doubt = "; too short to tell whether it is stable" if found.stable is None else ""
    return f"{interval(shown(found.mean, costs), found.half_width)} (simulated, 95%{doubt})"


def span(lower: float | None, upper: float | None, costs: bool = False) -> str:
    lower, upper = shown_ends(lower, upper, costs)
    if lower is None:
        return "" if upper is None else f"at most {number(upper)}"
    return f"at least {number(lower)}" if upper is None else f"{number(lower)} to {number(upper)}"


def is_telling(lower: float, upper: float, value: float | None) -> bool:
    """Whether a range that was only sampled is narrow enough to be worth printing."""
    return value is not None and upper - lower <= _TELLING * abs(value)


def percent(share: float | None) -> str:
    if share is None:
        return ""
    if math.isinf(share):
        return "infinite"
    return f"{share:z,.{3 if abs(share) < 0.01 else 2 if abs(share) < 1 else 0}%}"


def at_most(share: float | None) -> str:
    """Rounded up, so that it stays true."""
    return "" if share is None else f"at most {math.ceil(1000 * share) / 1000:,.1%}"


def share_interval(mean: float | None, half_width: float | None) -> str:
    """With the decimals that the interval warrants."""
    if mean is None or math.isnan(mean):
        return ""
    if half_width is None or not math.isfinite(mean + half_width):
        return percent(mean)
    decimals = 2 if half_width < 0.002 else 1 if half_width < 0.02 else 0
    return f"{mean:z,.{decimals}%} ± {half_width:,.{decimals}%}"


def estimated_gap(mean: float | None, half_width: float | None) -> str:
    if mean == 0 and (half_width is None or math.isnan(half_width)):
        return "none found"
    rough = "" if mean is None or half_width is None else rough_gap(mean, half_width)
    return rough or share_interval(mean, half_width)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:,.{2 if seconds < 10 else 1 if seconds < 100 else 0}f} s"


def assignments(arguments: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"
        for name, value in arguments.items()
    )
