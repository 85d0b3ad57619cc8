"""Damaged models and checkpoints, and a disk without locks."""

import errno
import io
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

from agents import load, resume
from agents.learned.checkpoint import restore_checkpoint
from agents.learned.run_folder import RunFolder
from agents.support.storage import locked
from marc_env import InputError

STORED = Path(__file__).parents[1] / "fixtures" / "v1-0.2"


def rewrite(path, changes, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in entries.items():
            archive.writestr(name, changes[name](content) if name in changes else content)


def flipped(content, count):
    """Copies with one bit flipped: most in the archive's headers, and the rest anywhere."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        headers = [entry.header_offset + byte for entry in archive.infolist() for byte in range(40)]
        headers += range(archive.start_dir, len(content))
    rng = np.random.default_rng(0)
    for place in (*rng.choice(headers, count), *rng.integers(len(content), size=count // 4)):
        spoiled = bytearray(content)
        spoiled[place] ^= 1 << int(rng.integers(8))
        yield bytes(spoiled)


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("file", ["scorer/model.zip", "unfinished/checkpoint.zip"])
def test_a_flipped_bit_is_named_in_one_line_or_does_no_harm(tmp_path, file, compression):
    run = RunFolder(shutil.copytree((STORED / file).parent, tmp_path / "run"))
    path = run.path / Path(file).name
    scenario = run.scenario()

    def weights():
        model = restore_checkpoint(run, scenario)[0] if path == run.checkpoint else load(path).model
        return model.policy.parameters_to_vector()

    rewrite(path, {}, compression)
    intact = weights()
    messages = []
    for content in flipped(path.read_bytes(), 80):
        path.write_bytes(content)
        try:
            assert np.array_equal(weights(), intact)
        except InputError as error:
            messages.append(str(error))
    assert len(messages) > 30
    for message in messages:
        assert message.startswith(f"{path} is damaged")
        assert "\n" not in message


def with_nan(content):
    weights = torch.load(io.BytesIO(content))
    file = io.BytesIO()
    weights["sharpness"].fill_(torch.nan)
    torch.save(weights, file)
    return file.getvalue()


@pytest.mark.parametrize("spoil", [with_nan, lambda old: bytes(len(old)), lambda old: old[:500]])
@pytest.mark.parametrize(
    ("file", "command"),
    [("scorer/model.zip", "evaluate"), ("unfinished/checkpoint.zip", "train --resume --out")],
)
def test_spoiled_weights_are_called_damaged(marc, tmp_path, file, command, spoil):
    run = shutil.copytree((STORED / file).parent, tmp_path / "run")
    path = run / Path(file).name
    rewrite(path, {"policy.pth": spoil})
    before = path.read_bytes()
    status, _, error = marc(*command.split(), run)
    assert status == 2
    assert error.splitlines()[-1].startswith(f"Error: {path} is damaged")
    assert "weights_only" not in error
    assert path.read_bytes() == before


@pytest.mark.filterwarnings("ignore:.*flock")
@pytest.mark.parametrize(
    "error", [OSError(errno.ENOLCK, "no locks"), OSError(errno.ENOSYS, "no"), NotImplementedError()]
)
def test_a_disk_without_locks_is_named_or_works(tmp_path, monkeypatch, error):
    def flock(*_):
        raise error

    monkeypatch.setattr(pytest.importorskip("fcntl", reason="Windows has no flock"), "flock", flock)
    run = shutil.copytree(STORED / "scorer", tmp_path / "run")
    try:
        with locked(run), pytest.raises(InputError, match="in use"):  # filelock found another way
            resume(run)
    except InputError as refusal:
        assert str(refusal).startswith(f"cannot lock {run}")
