"""What a command says of the time that it took."""

import re

import pytest

SMALL = "--episodes 2 --slots 5 --out made"


@pytest.mark.parametrize("command", ["train --steps 1", "benchmark --agent mml --jobs 1"])
def test_a_commands_last_lines_give_the_whole_wait(marc, command):
    status, out, _ = marc(*f"{command} {SMALL}".split())
    assert status == 0
    assert re.search(r"This command took \d+ s", " ".join(out.splitlines()[-6:]))
