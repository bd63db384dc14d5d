"""Annotations, shapes included, checked while the tests run.

jaxtyping's own import hook checks every call, and does not work on Python 3.15.
"""

import ast
import collections
import functools
import inspect
import sys
from importlib.machinery import PathFinder, SourceFileLoader

from beartype import beartype
from jaxtyping import jaxtyped

# A check costs more than a small NumPy sweep, and a function's later calls repeat its first ones.
CHECKED_CALLS = 12
calls_in_this_test = collections.Counter()
_checkers = {}


def check_annotations_of(modules):
    """Check each function and class of `modules`, and of the modules in them, once imported."""
    sys.meta_path.insert(0, _Finder(modules))


def _checked_at_first(function):
    if not inspect.isfunction(function):
        return jaxtyped(function, typechecker=beartype)

    @functools.wraps(function)
    def call(*args, **kwargs):
        code = function.__code__
        calls_in_this_test[code] += 1
        if calls_in_this_test[code] > CHECKED_CALLS:
            return function(*args, **kwargs)
        if code not in _checkers:
            _checkers[code] = _checker_like(function)
        return _checkers[code](function, *args, **kwargs)

    return call


def _checker_like(function):
    """Return what calls its first argument with the others, checked as `function` is annotated.

    Making a checker takes milliseconds, and an inner function is defined anew in every sweep.
    """

    def relay(called, /, *args, **kwargs):
        return called(*args, **kwargs)

    signature = inspect.signature(function, eval_str=True)
    first = inspect.Parameter("called", inspect.Parameter.POSITIONAL_ONLY)
    relay.__signature__ = signature.replace(parameters=[first, *signature.parameters.values()])
    for name in ("__name__", "__qualname__", "__module__"):
        setattr(relay, name, getattr(function, name))
    return jaxtyped(relay, typechecker=beartype)


class _Finder:
    def __init__(self, modules):
        self.prefixes = tuple(f"{module}." for module in modules)

    def find_spec(self, name, path=None, target=None):
        spec = PathFinder.find_spec(name, path) if f"{name}.".startswith(self.prefixes) else None
        if spec is not None:
            spec.loader = _Loader(name, spec.origin)
        return spec


class _Loader(SourceFileLoader):
    def exec_module(self, module):
        tree = ast.parse(self.get_source(self.name), self.path)
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef | ast.FunctionDef):
                decorator = ast.copy_location(ast.Name("_checked_at_first", ast.Load()), node)
                # A class is checked once it is a dataclass, and a function inside its `jit`.
                place = 0 if isinstance(node, ast.ClassDef) else len(node.decorator_list)
                node.decorator_list.insert(place, decorator)
        module._checked_at_first = _checked_at_first
        exec(compile(tree, self.path, "exec"), vars(module))
