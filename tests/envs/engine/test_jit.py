"""What we ask of numba beyond its manual, and what happens when that, or the cache, fails."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from sojourn.envs.engine import jit, kernel_cache
from sojourn.envs.engine.draws import mix

CHANGED = "numba has changed a name that engine/jit.py uses"
SIGNATURE = numba.int64(jit.INTS, numba.int64)
call = jit.caller(SIGNATURE)


def splitmix(bits):
    """The finalizer of Steele, Lea and Flood (2014), with the constants of Stafford's Mix13."""
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
    return bits ^ bits >> 31


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def cache_hits():
    """Run a kernel as a new process would."""
    fresh = jit.kernel(mix.py_func)
    assert fresh(5) % 2**64 == splitmix(5)
    return sum(fresh.for_python.stats.cache_hits.values())


def test_a_kernel_is_cached_in_our_own_files(folder):
    assert [cache_hits(), cache_hits()] == [0, 1], CHANGED
    assert [path.parent.name for path in folder.rglob("*.nb?")] == ["sojourn"], CHANGED


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:1000] + bytes(500) + content[1500:],
    ],
    ids=["emptied", "cut short", "partly zeroed"],
)
def test_a_damaged_file_is_compiled_again_and_replaced(damage, folder):
    cache_hits()
    for path in folder.rglob("*.nb?"):
        path.write_bytes(damage(path.read_bytes()))
    assert [cache_hits(), cache_hits()] == [0, 1]


def test_a_full_disk_only_costs_compiling_again(folder, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert [cache_hits(), cache_hits()] == [0, 0]
    assert not [path for path in folder.rglob("*") if path.is_file()]


def test_nothing_is_cached_by_a_numba_whose_cache_we_do_not_know(folder, monkeypatch):
    monkeypatch.setattr("numba.core.dispatcher.FunctionCache.__init__", lambda *_: None)
    assert [cache_hits(), cache_hits()] == [0, 0]


def test_kernels_count_no_references_if_numba_has_the_option(monkeypatch):
    assert jit.ALLOCATING == {"_nrt": True}, CHANGED
    monkeypatch.delattr("numba.core.cpu.CPUTargetOptions")
    assert jit._counting_references(False) == {}


def test_a_callee_is_compiled_once_for_all_constants():
    double = numba.njit(lambda x: 2 * x)
    jit._share_among_constants(double)
    assert numba.njit(lambda: double(1) + double(x=2))() == 6
    assert len(double.signatures) == 1, CHANGED


def test_a_call_by_address_returns_its_result_or_raises_its_error():
    address = jit.address_of(lambda values, index: values[index], SIGNATURE)
    entry = jit.kernel(lambda address, values, index: call(address, (values, index)))
    assert entry(address, np.array([3, 4]), 1) == 4, CHANGED
    with pytest.raises(IndexError):
        entry(address, np.array([3, 4]), 2)


def test_disabling_numba_gets_one_clear_error():
    command = [sys.executable, "-c", "import sojourn.envs.engine.jit"]
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    said = subprocess.run(command, env=environment, capture_output=True, text=True).stderr
    assert "NUMBA_DISABLE_JIT. Unset that" in said.splitlines()[-1]


@pytest.mark.parametrize("module", ["engine.draws", "catalogue.lost_sales"])
def test_a_cached_kernel_goes_stale_with_a_constant_that_it_imports(module, monkeypatch):
    def edited(path, encoding):
        return path.read_bytes().decode(encoding).replace("TINY_CV = ", "TINY_CV = 10 * ")

    name = f"sojourn.envs.{module}"
    __import__(name)
    monkeypatch.setattr(kernel_cache, "source_stamp", kernel_cache.source_stamp.__wrapped__)
    before = kernel_cache.source_stamp(name)
    monkeypatch.setattr(Path, "read_text", edited)
    assert kernel_cache.source_stamp(name) != before
