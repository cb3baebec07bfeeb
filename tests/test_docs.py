"""Every snippet in the docs, every docstring example and every program in examples/ runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib import pyplot

import bkjax
from examples import hubble, ode_discovery, saturating_sensor

ROOT = Path(__file__).parent.parent
PAGES = {
    p: p.read_text(encoding="utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in PAGES[p]], ids=lambda p: p.name
)
def test_snippets(page):
    """A page's snippets share their names. Each solution that one leaves behind is a success."""
    names = {"__name__": "__main__"}
    for snippet in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(snippet, page.name, "exec"), names)
        solutions = [value for value in names.values() if isinstance(value, bkjax.Solution)]
        assert all(np.all(sol.success) for sol in solutions), snippet


def test_docstring_examples():
    names = {"bkjax": bkjax, "jax": jax, "jnp": jnp, "np": np, "optax": optax}
    modules = [module.name for module in pkgutil.walk_packages(bkjax.__path__, "bkjax.")]
    results = [doctest.testmod(importlib.import_module(name), extraglobs=names) for name in modules]
    failed, attempted = np.sum(results, axis=0)
    assert failed == 0 and attempted > 20


@pytest.mark.parametrize(
    ("example", "size", "bound"),
    [
        (hubble, {"size": 48}, 1e-3),
        (saturating_sensor, {"m": 50, "n": 100, "nonzeros": 5}, 3e-2),
        (ode_discovery, {"count": 12, "steps": 5}, 1e-3),
    ],
    ids=["hubble", "sensor", "ode"],
)
def test_examples(example, size, bound):
    assert example.main(**size, picture="picture.png") < bound
    assert Path("picture.png").stat().st_size > 5000


def test_the_reference_lists_every_public_name():
    names = [
        *bkjax.__all__,
        *bkjax.datasets.__all__,
        *bkjax.plot.__all__,
        *bkjax.Status.__members__,
    ]
    assert [
        name for name in names if not re.search(rf"[`.]{name}\b", PAGES[ROOT / "docs/api.md"])
    ] == []


def test_links_lead_somewhere():
    links = [(p, to) for p, text in PAGES.items() for to in re.findall(r"\]\(([\w./-]+)[#)]", text)]
    assert links and [to for page, to in links if not (page.parent / to).exists()] == []
