"""Finding and reading the user's modules that a function would import, without running any."""

import ast
import collections
import contextlib
import dis
import functools
import importlib.util
import sys
import warnings
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

from marc_env.support.plugins import is_users_file

# The attribute names that lead from a module to a value, such as ("Agent", "price").
Place = tuple[str, ...]

_READING_METHODS = {"get", "items", "keys", "values", "index", "count", "copy"}


class Location(NamedTuple):
    """A module's file, and its folders if it is a package. A bare folder has no file."""

    file: str | None
    folders: list[str]


class Declared(NamedTuple):
    """The literal constants and undecorated functions in a module's source, by attribute path."""

    constants: dict[Place, Any]
    functions: set[Place]


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object, and those of all functions and classes nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def imported_names(code: CodeType, package: str | None) -> Iterator[str]:
    """Yield the absolute name of everything that a code object may import, module or not."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    names = []
    for level, from_list, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":  # the two steps before it load its arguments
            name = "." * level.argval + step.argval
            stem = name if name.endswith(".") else f"{name}."
            names += [name, *(stem + member for member in from_list.argval or ())]
    if {"import_module", "__import__"} & set(code.co_names):
        names += [constant for constant in code.co_consts if isinstance(constant, str)]
    for name in names:
        with contextlib.suppress(ImportError):  # a relative name outside a package
            yield importlib.util.resolve_name(name, package)


def named_modules(code: CodeType, package: str | None) -> dict[str, Location]:
    """Return the location of each user's module that the code imports, and of its packages."""
    codes = list(nested_code(code))
    attributes = sorted({name for nested in codes for name in nested.co_names})
    waiting = [name for nested in codes for name in imported_names(nested, package)]
    modules: dict[str, Location] = {}
    while waiting:
        name = waiting.pop()
        if name in modules or (location := locate(name)) is None:
            continue
        modules[name] = location
        waiting.append(name.rpartition(".")[0])
        if location.folders:  # `import a` lets the code use `a.b`, whoever imported that
            waiting += [f"{name}.{attribute}" for attribute in attributes]
    return modules


def with_their_imports(modules: dict[str, Location]) -> dict[str, Location]:
    """Return the given modules and all the user's modules that they import, at any depth."""
    reached: dict[str, Location] = {}
    waiting = list(modules.items())
    while waiting:
        name, location = waiting.pop()
        if name in reached:
            continue
        reached[name] = location
        package = name if location.folders else name.rpartition(".")[0]
        _, code = _parsed(_source(location.file))
        waiting += named_modules(code, package).items()
    return reached


def locate(name: str) -> Location | None:
    """Return the location of a user's module, or None if `name` is not one."""
    if name == "__main__" or not all(part.isidentifier() for part in name.split(".")):
        return None
    if (module := sys.modules.get(name)) is not None:
        namespace = getattr(module, "__dict__", {})
        location = Location(namespace.get("__file__"), list(namespace.get("__path__", ())))
    elif (spec := _spec(name)) is not None:
        file = spec.origin if spec.has_location else None
        location = Location(file, list(spec.submodule_search_locations or ()))
    else:
        return None
    paths = [location.file] if location.file else location.folders
    return location if any(is_users_file(name, path) for path in paths) else None


def _spec(name: str) -> Any:
    """Return a module's import spec, or None, without importing the module or its packages."""
    parent, _, last = name.rpartition(".")
    if not parent:
        return importlib.util.find_spec(name)
    # Given a dotted name, `find_spec` would import the package.
    package = locate(parent)
    return PathFinder.find_spec(last, package.folders) if package else None


def declared(file: str | None) -> Declared:
    """Parse a module's source for its literal constants and undecorated functions.

    Those of classes without a base or a decorator count too. A name that the module's own code may
    change is left out.
    """
    tree, _ = _parsed(_source(file))
    changeable = set(_changed_by_own_code(tree))
    declarations = Declared({}, set())
    for place, statement in _bound_once(tree.body):
        if place[-1] in changeable:
            continue
        if isinstance(statement, ast.FunctionDef) and not statement.decorator_list:
            declarations.functions.add(place)
        elif isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value:
            with contextlib.suppress(ValueError, TypeError):  # a value that has to be computed
                declarations.constants[place] = ast.literal_eval(statement.value)
    return declarations


def _bound_once(body: list[ast.stmt], owner: Place = ()) -> Iterator[tuple[Place, ast.stmt]]:
    """Yield each name that a module or class body binds exactly once, with its statement."""
    bindings = collections.Counter(_bound_names(body))
    for statement in body:
        match statement:
            case (
                ast.Assign(targets=[ast.Name(id=name)])
                | ast.AnnAssign(target=ast.Name(id=name))
                | ast.FunctionDef(name=name)
            ) if bindings[name] == 1:
                yield (*owner, name), statement
            # A base class or a decorator may put other values in place of those written.
            case ast.ClassDef(name=name, bases=[], keywords=[], decorator_list=[]):
                if bindings[name] == 1:
                    yield from _bound_once(statement.body, (*owner, name))


def _bound_names(nodes: Iterable[ast.AST]) -> Iterator[str]:
    """Yield a name each time that the statements assign, define, import or delete it.

    The bodies of functions and classes are not entered.
    """
    for node in nodes:
        match node:
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
                yield node.name
            case ast.Name(ctx=ast.Store() | ast.Del()):
                yield node.id
            case ast.alias():
                yield node.asname or node.name
            case _:
                yield from _bound_names(ast.iter_child_nodes(node))


def _changed_by_own_code(tree: ast.Module) -> Iterator[str]:
    """Yield the names that a module's own code may reassign or mutate, even during import."""
    for node in ast.walk(tree):
        match node:
            case ast.Global():
                yield from node.names
            case ast.Attribute(ctx=ast.Store() | ast.Del()):
                yield node.attr
            case ast.Subscript(ctx=ast.Store() | ast.Del()):
                yield from _names_in(node.value)
            case ast.Call(func=ast.Attribute(value=owner, attr=method)):
                if method not in _READING_METHODS:
                    yield from _names_in(owner)


def _names_in(target: ast.expr) -> Iterator[str]:
    """Yield the variable and the attributes of an expression such as `a.b[0]`."""
    while isinstance(target, ast.Attribute | ast.Subscript):
        if isinstance(target, ast.Attribute):
            yield target.attr
        target = target.value
    if isinstance(target, ast.Name):
        yield target.id


def _source(file: str | None) -> bytes:
    """Return a file's bytes, or no bytes if there is no file or it cannot be read."""
    try:
        return Path(file).read_bytes() if file else b""
    except OSError:
        return b""


@functools.lru_cache(256)
def _parsed(source: bytes) -> tuple[ast.Module, CodeType]:
    """Return a file's syntax tree and its code. A file that is not Python counts as empty."""
    try:
        with warnings.catch_warnings(action="ignore"):  # its import gives them, if it comes to that
            tree = ast.parse(source)
            return tree, compile(tree, "<unread>", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return _parsed(b"")
