"""Other platforms and limits, played here."""

import os
import tempfile
from types import SimpleNamespace

import pytest

from sojourn.envs import SojournError, TooLargeError, make_model
from sojourn.envs.support.atomic_files import require_writable
from sojourn.envs.tables import memory


def test_a_folder_that_denies_writing_is_refused_at_the_first_try(tmp_path, monkeypatch):
    tries = []

    def deny(path, *_, **__):
        tries.append(path)
        assert len(tries) == 1
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch, pytest.raises(SojournError, match="Access is denied"):
        patch.setattr(os, "open", deny)
        # tempfile tries again on Windows, where os.access calls every folder writable.
        patch.setattr(tempfile, "_os", SimpleNamespace(**{**vars(os), "name": "nt"}))
        require_writable(tmp_path / "results")
    require_writable(tmp_path / "results")
    assert len(tries) == 1 and not list(tmp_path.iterdir())


def test_the_memory_of_windows_is_asked_for(monkeypatch):
    def installed(kilobytes):
        kilobytes._obj.value = 2**26

    kernel32 = SimpleNamespace(GetPhysicallyInstalledSystemMemory=installed)
    monkeypatch.setattr("ctypes.windll", SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(memory, "os", SimpleNamespace())
    monkeypatch.setattr(memory, "_group_files", list)
    assert memory._shared_limit.__wrapped__() == 2**36


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_table_past_the_limit_of_the_process_is_refused_at_once(kind, monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {getattr(resource, kind): 3 * 10**9}
    monkeypatch.setattr(resource, "getrlimit", lambda k: [limits.get(k, resource.RLIM_INFINITY)])
    monkeypatch.setattr(memory, "_shared_limit", lambda: 1e12)
    with pytest.raises(TooLargeError, match="too many for a table"):
        _ = make_model("CrissCross", buffer=280).table
