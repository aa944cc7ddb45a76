"""The only part of the library that imports torch and Stable-Baselines3."""

from sojourn.envs.support.errors import MissingExtraError

try:
    import sb3_contrib  # noqa: F401
    import stable_baselines3  # noqa: F401
except ImportError as error:
    raise MissingExtraError.needed_for("Training with Stable-Baselines3", "rl") from error
