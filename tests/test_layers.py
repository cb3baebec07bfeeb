"""Each layer imports only from those before it."""

import re
from pathlib import Path

import bkjax

RANKS = {"core": 0, "mirrors": 1, "problems": 1, "methods": 2, "solver": 3, "studies": 4, "cli": 5}


def test_data_flows_one_way():
    source = Path(bkjax.__file__).parent / "_src"
    files = list(source.glob("*/**/*.py"))
    assert len(files) > 30
    for path in files:
        layer = path.relative_to(source).parts[0]
        for used in re.findall(r"from bkjax\._src\.(\w+)", path.read_text(encoding="utf-8")):
            assert used == layer or RANKS[used] < RANKS[layer], f"{path.name} imports {used}"
