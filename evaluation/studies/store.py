"""The outcomes of a study's jobs, one file each.

A file's name is the digest of its task, so a changed setting never finds an old run. It appears
whole or not at all, so no lock is needed: two processes can at worst do the same job twice.
"""

import json
from pathlib import Path

from sojourn.agents.result import Record
from sojourn.envs.support.atomic_files import write_text
from sojourn.envs.support.errors import warn
from sojourn.evaluation.studies.jobs import Job, digest

FORMAT = "sojourn run"
VERSION = 3  # 1 and 2 only lack optional fields, so they load as they are


class Store:
    def __init__(self, folder: Path) -> None:
        self._folder = folder / "runs"

    def save(self, job: Job, outcome: Record) -> None:
        content = {"task": json.loads(job.task), "outcome": outcome}
        document = {"format": FORMAT, "version": VERSION, "checksum": _checksum(content), **content}
        write_text(self._folder / f"{job.key}.json", json.dumps(document, allow_nan=False) + "\n")

    def load(self, key: str) -> Record | None:
        """The stored outcome, if there is one that can be trusted."""
        path = self._folder / f"{key}.json"
        try:
            document = json.loads(path.read_bytes())
            content = {part: document[part] for part in ("task", "outcome")}
            if document["format"] != FORMAT or document["version"] not in range(1, VERSION + 1):
                fault = f"is in no version of the format up to {VERSION}"
            elif document["checksum"] != _checksum(content) or _checksum(content["task"]) != key:
                fault = "has been changed"
            else:
                return dict(content["outcome"])
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            fault = "cannot be read"
        warn(f"{path} {fault}, so that run is repeated.")
        return None


def _checksum(content: Record) -> str:
    return digest(json.dumps(content, sort_keys=True))
