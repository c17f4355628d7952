"""An editor's help is enough: each public name says what it is for, and mentions each of its arguments."""

import inspect
import re
from importlib import import_module

import pytest

from .servers import ROOT

LISTED = (ROOT / "docs/reference.md").read_text("utf-8").partition("## Public names")[2].partition("\n## ")[0]
MODULES = ["drf_throttles", *(f"drf_throttles.{name}" for name in re.findall(r"`(?!drf_|__)([\w.]+)`", LISTED))]
RECEIVED = {"Decision"}  # users are given these, and never make one


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("drf_throttles")


def methods_of(cls):
    """The public methods and properties that we wrote, with those of internal base classes."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        function = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
        if inspect.isfunction(function) and is_ours(function) and not name.startswith(("_", "drf_throttles_")):
            yield name, function


def docstring_of_method(cls, name):
    """An override may rely on the docstring of our own base class, but not on DRF's or Django's."""
    return next(filter(None, (dict(methods_of(base)).get(name, lambda: 0).__doc__ for base in cls.__mro__)), None)


def faults_in(name, docstring, function):
    if not docstring:
        return [f"{name} has no docstring"]
    arguments = inspect.signature(function).parameters.keys() - {"self", "cls", "args", "kwargs"} if function else ()
    return [f"{name} does not mention {each}" for each in sorted(arguments) if not re.search(rf"\b{each}\b", docstring)]


def faults_of(name, thing):
    if not inspect.isclass(thing):
        return faults_in(name, thing.__doc__, thing) if inspect.isfunction(thing) else []
    docstring = vars(thing).get("__doc__") or ""
    written = "" if docstring.startswith(f"{thing.__name__}(") else docstring  # a dataclass makes one up
    faults = faults_in(name, written, thing.__init__ if is_ours(thing.__init__) and name not in RECEIVED else None)
    for method, function in methods_of(thing):
        faults += faults_in(f"{name}.{method}", docstring_of_method(thing, method), function)
    return faults


@pytest.mark.parametrize("path", MODULES)
def test_public_names_document_their_arguments(path):
    module = import_module(path)
    assert module.__all__
    assert [fault for name in module.__all__ for fault in faults_of(name, getattr(module, name))] == []


def test_the_api_reference_has_every_public_module():
    built = re.findall(r"automodule:: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert {*built, "drf_throttles.throttling"} == set(MODULES)
