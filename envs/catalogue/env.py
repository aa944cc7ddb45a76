"""What `gym.make` builds for an id of the catalogue."""

from typing import Any

from sojourn.envs.catalogue.registry import make_model
from sojourn.envs.faces.env import SemiMarkovEnv


class CatalogueEnv(SemiMarkovEnv):
    def __init__(
        self,
        problem: str,
        *,
        observation: str | None = None,
        strict: bool = False,
        render_mode: str | None = None,
        **arguments: Any,
    ) -> None:
        model = make_model(problem, **arguments)
        super().__init__(model, observation=observation, strict=strict, render_mode=render_mode)
