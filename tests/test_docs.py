"""Every snippet in the docs, every docstring example and every program in examples/ runs."""

import dataclasses
import doctest
import importlib
import inspect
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
from examples import (
    colour,
    decay_map,
    descent,
    h_equation,
    hubble,
    learned_steps,
    mri,
    ode_discovery,
    photon_limited,
    power_grid,
    ptychography,
    saturating_sensor,
    spikes,
    tomography,
)

ROOT = Path(__file__).parent.parent
PAGES = {
    p: p.read_text(encoding="utf-8")
    for p in [ROOT / "README.md", ROOT / "benchmarks/RESULTS.md", *sorted(ROOT.glob("docs/*.md"))]
}
PUBLIC = {
    name: getattr(module, name)
    for module in (bkjax, bkjax.datasets, bkjax.plot)
    for name in module.__all__
    if name != "datasets"
}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
        if "```python" in PAGES[page]
    ],
)
def test_snippets(page):
    """A page's snippets share their names. Each solution that one leaves behind is a success."""
    names = {"__name__": "__main__"}
    for snippet in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(snippet, page.name, "exec"), names)
        solutions = [value for value in names.values() if isinstance(value, bkjax.Solution)]
        assert all(np.all(sol.success) for sol in solutions), snippet


@pytest.mark.slow
def test_docstring_examples():
    names = {"bkjax": bkjax, "jax": jax, "jnp": jnp, "np": np, "optax": optax}
    modules = [module.name for module in pkgutil.walk_packages(bkjax.__path__, "bkjax.")]
    results = [doctest.testmod(importlib.import_module(name), extraglobs=names) for name in modules]
    failed, attempted = np.sum(results, axis=0)
    assert failed == 0 and attempted > 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "size", "bound"),
    [
        (hubble, {"size": 48}, 1e-3),
        (saturating_sensor, {"m": 50, "n": 100, "nonzeros": 5}, 3e-2),
        (ode_discovery, {"count": 12, "steps": 5}, 1e-3),
        (spikes, {"size": 64}, 0.1),
        (power_grid, {"bad_meters": 5}, 5e-3),
        (photon_limited, {"size": 8, "mirrors": ["few Haar wavelets"]}, 0.4),
        (tomography, {"size": 16, "views": 12}, 0.1),
        (mri, {"size": 32, "mirrors": ["total variation"]}, 0.1),
        (colour, {"size": 28}, 0.2),
        (ptychography, {"size": 36}, 0.05),
        (learned_steps, {"steps": 6, "updates": 30}, 0.95),
        (decay_map, {"size": 24}, 0.06),
        (h_equation, {"n": 20, "count": 2}, 1e-4),
        (descent, {"m": 20, "n": 30, "nonzeros": 2}, 1),
    ],
    ids=lambda value: getattr(value, "__name__", "").removeprefix("examples."),
)
def test_examples(example, size, bound):
    assert example.main(**size, picture="picture.png") < bound
    assert Path("picture.png").stat().st_size > 5000


@pytest.mark.parametrize("name", PUBLIC)
def test_help_gives_the_arguments_and_an_example(name):
    value = PUBLIC[name]
    words, prompt, _ = value.__doc__.partition(">>>")
    assert prompt
    if value is bkjax.Status:
        assert [member for member in value.__members__ if f"{member}:" not in words] == []
        return
    parameters = inspect.signature(value).parameters
    if value in (bkjax.Solution, bkjax.History):  # results, which nobody passes arguments to
        described = re.findall(r"\w+", words)
    else:
        heads = re.findall(r"^ +([\w, ]+): ", words.partition("Args:")[2], re.MULTILINE)
        described = ", ".join(heads).split(", ")
    assert [parameter for parameter in parameters if parameter not in described] == []


def test_the_reference_lists_every_public_name():
    results = bkjax.Solution, bkjax.History, bkjax.Trials, bkjax.Sweep, bkjax.Comparison
    names = [
        *PUBLIC,
        *bkjax.Status.__members__,
        *inspect.signature(bkjax.solve).parameters,
        *(field.name for result in results for field in dataclasses.fields(result)),
    ]
    assert [
        name for name in names if not re.search(rf"[`.]{name}\b", PAGES[ROOT / "docs/api.md"])
    ] == []


@pytest.mark.slow
def test_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", PAGES[page.resolve()], re.MULTILINE)
        return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    links = [
        (page.parent / path if path else page, anchor)
        for page, text in PAGES.items()
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text)
    ]
    assert links and [to for to, _ in links if not to.exists()] == []
    assert [(to.name, anchor) for to, anchor in links if anchor and anchor not in anchors(to)] == []
