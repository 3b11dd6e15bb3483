"""Runs the example in the docstring of each public function and class."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import vmlmm
import vmlmm.distributed

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (vmlmm, vmlmm.design, vmlmm.distributed, vmlmm.plot, vmlmm.simulate)
    for name in module.__all__
    if callable(getattr(module, name))
}
# An error has only its message, and the fields of a Term are private.
WITH_ATTRIBUTES = [
    name
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind) and not issubclass(kind, Exception) and kind is not vmlmm.design.Term
]


def has_section(name, title):
    return bool(re.search(rf"^ *{title}\n *-+$", PUBLIC[name].__doc__ or "", re.MULTILINE))


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_prints_what_it_shows(name, tmp_path, monkeypatch):
    assert has_section(name, "Examples")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    runner, failures = doctest.DocTestRunner(verbose=False), []
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(test, out=failures.append)
    plt.close("all")
    assert runner.tries > 0
    assert not runner.failures, "".join(failures)


@pytest.mark.parametrize("name", WITH_ATTRIBUTES)
def test_each_public_class_lists_its_attributes(name):
    assert has_section(name, "Attributes")
