"""Every public name documents its parameters and its result, and has an example to paste."""

import ast
import builtins
import doctest
import inspect
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import pytest
from public_names import public

import distgp
from distgp import testing

PUBLIC = {name: value for name, value in public() if not inspect.ismodule(value)}
SIMULATORS = [name for name, value in PUBLIC.items() if isinstance(value, testing.Simulator)]
NOT_CONSTRUCTED = (distgp.Emulator, distgp.Calibration, Exception)


def docstring(name):
    """Never an inherited one. A simulator's is the string under its assignment."""
    if name not in SIMULATORS:
        return inspect.cleandoc(PUBLIC[name].__doc__ or "")
    for first, second in pairwise(ast.parse(inspect.getsource(testing)).body):
        if isinstance(first, ast.Assign) and name == f"distgp.testing.{first.targets[0].id}":
            return ast.get_docstring(ast.Module([second], [])) or ""
    return ""


def sections(text):
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", text + "\n", flags=re.MULTILINE)
    return {"Summary": summary.strip()} | dict(zip(rest[::2], rest[1::2], strict=True))


def entries(section):
    """Each line that is not indented, and the description under it."""
    return dict(re.findall(r"^(\S.*)\n((?: .*\n)*)", section, re.MULTILINE))


def signature(value):
    """Empty for what a user does not call."""
    if isinstance(value, property | cached_property):
        return inspect.signature(value.fget if isinstance(value, property) else value.func)
    if inspect.isfunction(value) or (
        inspect.isclass(value) and not issubclass(value, NOT_CONSTRUCTED)
    ):
        return inspect.signature(value)
    return inspect.Signature()


def stated_default(parameter):
    """How the line of this parameter must end."""
    default = parameter.default
    if default is parameter.empty:
        return ""
    if default is None or repr(default) == "<factory>":
        return ", optional"
    return ", default " + repr(default).replace("'", '"')


def parameter_faults(value, section):
    actual = {name: p for name, p in signature(value).parameters.items() if name != "self"}
    documented = {}
    for line, description in entries(section).items():
        name, _, kind = line.partition(" : ")
        documented[name.lstrip("*")] = kind
        if not kind or not description:
            yield f"{name} lacks its type or its meaning"
    yield from (f"{name} is not documented" for name in actual if name not in documented)
    for name, kind in documented.items():
        ending = re.search(r"(, optional|, default .*)?$", kind)[0]
        if name not in actual:
            yield f"{name} is no parameter"
        elif ending != stated_default(actual[name]):
            yield f"{name} should end with {stated_default(actual[name])!r}"


def undefined_names(source):
    used = set()
    defined = set(vars(builtins))
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Name):
            (used if isinstance(node.ctx, ast.Load) else defined).add(node.id)
        elif isinstance(node, ast.alias):
            defined.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.arg):
            defined.add(node.arg)
        elif isinstance(node, ast.ExceptHandler):
            defined.add(node.name)
    return sorted(used - defined)


def example_faults(section):
    examples = doctest.DocTestParser().get_examples(section)
    if not any(example.want for example in examples):
        yield "no example shows its output"
    if any(example.options.get(doctest.SKIP) for example in examples):
        yield "an example is skipped"
    # doctest lends an example the names of its module, which a reader does not have.
    for name in undefined_names("".join(example.source for example in examples)):
        yield f"the example does not define {name}"


def faults(value, text):
    parts = sections(text)
    if not parts["Summary"]:
        yield "no summary"
    yield from parameter_faults(value, parts.get("Parameters", ""))
    is_function = inspect.isfunction(value) or isinstance(value, property | cached_property)
    returns = is_function and signature(value).return_annotation not in (None, "None")
    if returns and not any(entries(parts.get("Returns", "")).values()):
        yield "the result is not described"
    yield from example_faults(parts.get("Examples", ""))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    assert list(faults(PUBLIC[name], docstring(name))) == []


@pytest.mark.parametrize("name", SIMULATORS)
def test_the_example_of_a_simulator_runs(name):
    """pytest collects the other examples, but cannot see the docstring of a variable."""
    examples = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, None)
    assert doctest.DocTestRunner().run(examples).failed == 0


def scale(x, *, factor=2):
    """Multiply.

    Parameters
    ----------
    x : int
        A number.
    factor : int, default 2
        Another.

    Returns
    -------
    int
        Their product.

    Examples
    --------
    >>> import math
    >>> math.prod([3, 2])
    6
    """


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("Multiply.", "Double.", []),
        ("Multiply.", "", ["no summary"]),
        ("x : int\n    A number.\n", "", ["x is not documented"]),
        ("x : int", "y : int", ["x is not documented", "y is no parameter"]),
        ("    A number.\n", "", ["x lacks its type or its meaning"]),
        ("default 2", "default 3", ["factor should end with ', default 2'"]),
        ("x : int", "x : int, optional", ["x should end with ''"]),
        ("Returns", "Notes", ["the result is not described"]),
        ("    Their product.\n", "", ["the result is not described"]),
        ("Examples", "Notes", ["no example shows its output"]),
        ("\n6", "", ["no example shows its output"]),
        ("2])", "2])  # doctest: +SKIP", ["an example is skipped"]),
        (">>> import math\n", "", ["the example does not define math"]),
    ],
)
def test_each_fault_of_a_docstring_is_found(old, new, expected):
    text = inspect.getdoc(scale)
    assert old in text
    assert list(faults(scale, text.replace(old, new))) == expected


def test_the_fields_of_a_class_and_the_result_of_a_property_count():
    @dataclass
    class Options:
        size: int = 5

        @property
        def twice(self) -> int:
            return 2 * self.size

    text = "A summary.\n\nExamples\n--------\n>>> 1 + 1\n2"
    assert list(faults(Options, text)) == ["size is not documented"]
    assert list(faults(Options.twice, text)) == ["the result is not described"]
