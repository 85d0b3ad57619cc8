"""A kernel runs, whatever has happened to Numba's cache."""

import errno

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.caching import IndexDataCacheFile

from marc_env.support.jit import kernel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def new_kernel():
    """The same kernel each time, as a new process would have it."""

    def double(value):
        return 2 * value

    return kernel(double)


def is_cached():
    with event.install_recorder("numba:compile") as compilations:
        new_kernel()(21)
    return not compilations.buffer


def disk_is_full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept_bytes", [0, 40])
def test_a_damaged_file_is_replaced(folder, suffix, kept_bytes):
    new_kernel()(21)
    (file,) = folder.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept_bytes])
    assert new_kernel()(21) == 42
    assert is_cached()


def test_a_kernel_runs_on_a_full_disk(folder, monkeypatch):
    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", disk_is_full)
    assert new_kernel()(21) == 42
    assert not list(folder.rglob("*.nb?"))


def test_a_half_written_entry_does_not_give_the_kernel_of_other_types(folder, monkeypatch):
    new_kernel()(np.int8(1))
    (index,) = folder.rglob("*.nbi")
    index.unlink()
    with monkeypatch.context() as patch:  # the disk fills after the index is written
        patch.setattr(IndexDataCacheFile, "_save_data", disk_is_full)
        patch.setattr(IndexDataCacheFile, "flush", disk_is_full)
        new_kernel()(0.25)
    assert new_kernel()(0.25) == 0.5
