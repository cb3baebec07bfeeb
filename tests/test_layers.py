"""Each layer imports only from those before it, and uses only what they name for it."""

import graphlib
import re
from pathlib import Path

import bkjax

LAYERS = (
    *("core", "interop", "mirrors losses problems", "protocol", "verdicts", "methods", "search"),
    *("solver", "batches", "studies", "cli"),
)
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
ROOT = Path(bkjax.__file__).parent / "_src"
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in ROOT.glob("*/**/*.py")
}


def imports(text):
    """The modules that it imports from, or by name."""
    for origin, names in re.findall(r"from bkjax\._src\.([\w.]+) import (\([^)]*|.*)", text):
        candidates = [origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", names))]
        yield from (module for module in candidates if module in SOURCES)


def layer(module):
    return module.split(".")[0]


def test_data_flows_one_way():
    graph = {module: set(imports(text)) for module, text in SOURCES.items()}
    assert sum(map(len, graph.values())) > 200
    for module, used in graph.items():
        others = {layer(other) for other in used} - {layer(module)}
        assert all(RANKS[other] < RANKS[layer(module)] for other in others), module
    graphlib.TopologicalSorter(graph).prepare()  # raises for a circle


def test_no_underscore_method_is_called_from_another_package():
    owners = {}
    for module, text in SOURCES.items():
        for name in re.findall(r"def (_[a-z]\w*)", text):
            owners.setdefault(name, set()).add(layer(module))
    assert len(owners) > 50
    for module, text in SOURCES.items():
        for name in set(re.findall(r"\.(_[a-z]\w*)\(", text)) & owners.keys():
            assert layer(module) in owners[name], f"{module} calls {name}"


def test_only_the_verdicts_award_a_success():
    """Elsewhere a success may be compared with, and nothing else."""
    success = r"Status\.(CONVERGED|FITTED|NOISE_LEVEL|AMBIGUOUS)"
    unread = {m: re.sub(rf"[=!]= (int\()?{success}", "", text) for m, text in SOURCES.items()}
    awarding = {module for module, text in unread.items() if re.search(success, text)}
    assert awarding == {"core.status", "verdicts.verdict"}
