"""Finding, loading and checking the user's Python function."""

from __future__ import annotations

import ast
import importlib
import importlib.machinery
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from uqflow.errors import StudyError, listing, unknown
from uqflow.files import missing

_TRACEBACK_ENTRIES = 6
"""A failed call's log holds the exception and the innermost frames, this many in all."""


@dataclass(frozen=True)
class Source:
    """Where a function lives: in ``file``, which is ``module`` when imported from ``root``."""

    file: str
    root: str
    module: str
    function: str

    @classmethod
    def find(cls, target: str, folder: Path) -> Source:
        where, _, function = target.rpartition(":")
        if not where or not function.isidentifier():
            raise StudyError(f"write file.py:function or package.module:function, not '{target}'")
        if where.endswith(".py"):
            if not (file := folder / where).is_file():
                raise StudyError(missing(file))
            return cls(str(file), str(file.parent), file.stem, function)
        for root in (folder, *map(Path, sys.path)):
            if found := _module_file(root, where):
                return cls(str(found.absolute()), str(root.absolute()), where, function)
        try:
            spec = importlib.util.find_spec(where)
        except (ImportError, ValueError):
            spec = None
        if spec is None or not spec.has_location:
            raise StudyError(f"there is no module '{where}' beside the study or installed; for a file write name.py")
        return cls(str(spec.origin), str(folder), where, function)

    def files(self) -> list[Path]:
        return python_files(Path(self.file), Path(self.root), self.module.partition(".")[0])

    def load(self) -> Callable[..., Any]:
        """Import the function from its text as it is now: a cached copy could belong to another fingerprint."""
        if self.root not in sys.path:
            sys.path.insert(0, self.root)
        if not self.module.startswith("uqflow."):
            own = {_module_name(file, Path(self.root)) for file in self.files()}
            for name in own - {"__main__", *sys.stdlib_module_names}:
                sys.modules.pop(name, None)
        importlib.invalidate_caches()
        usual_setting = sys.dont_write_bytecode
        sys.dont_write_bytecode = True
        try:
            module = importlib.import_module(self.module) if self._in_package() else self._execute()
        except (Exception, SystemExit) as error:
            frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == self.file]
            line = frames[-1].lineno if frames else getattr(error, "lineno", None)
            message = f"importing this file fails with {type(error).__name__}: {error}"
            raise StudyError(message, file=self.file, line=line) from error
        finally:
            sys.dont_write_bytecode = usual_setting
        functions = [name for name, value in vars(module).items() if callable(value) and not name.startswith("_")]
        if not callable(function := getattr(module, self.function, None)):
            raise StudyError(unknown(f"function in {Path(self.file).name}:", self.function, functions))
        return function

    def _in_package(self) -> bool:
        return Path(self.file).stem != self.module or not self.file.endswith(".py")

    def _execute(self) -> Any:
        """Run a lone file as a module, under a name that hides no library."""
        name = f"_uqflow_model_{self.module}"
        module = sys.modules[name] = type(sys)(name)
        module.__file__ = self.file
        exec(compile(Path(self.file).read_bytes(), self.file, "exec", dont_inherit=True), vars(module))
        return module


def _module_name(file: Path, root: Path) -> str:
    parts = (file.relative_to(root) if file.is_relative_to(root) else Path(file.name)).with_suffix("").parts
    return ".".join(part for part in parts if part != "__init__")


def _module_file(root: Path, name: str) -> Path | None:
    base = root.joinpath(*name.split("."))
    endings = (".py", *importlib.machinery.EXTENSION_SUFFIXES)
    candidates = (base / "__init__.py", *(Path(f"{base}{ending}") for ending in endings))
    return next((file for file in candidates if file.is_file()), None)


def python_files(file: Path, root: Path, package: str = "") -> list[Path]:
    """A Python file and, recursively, the modules under ``root`` that it imports. Other libraries are left out.

    ``package`` is the file's top-level package. Where ``root`` holds installed libraries, only that one is followed.
    """
    installed = root.name in ("site-packages", "dist-packages")
    found = {file}
    queue = [file]
    while queue:
        for base, name in _imports(queue.pop(), root):
            parts = name.split(".")
            is_library = parts[0] == "uqflow" or (installed and base == root)
            if is_library and parts[0] != package:
                continue
            for depth in range(1, len(parts) + 1):  # importing a.b.c runs a and a.b too
                if (other := _module_file(base, ".".join(parts[:depth]))) and other not in found:
                    found.add(other)
                    queue.append(other)
    return sorted(found)


def _imports(file: Path, root: Path) -> list[tuple[Path, str]]:
    """The dotted names that a file may import, its own among them, each with the folder that it starts from."""
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes()))) if file.suffix == ".py" else []
    except (SyntaxError, ValueError, OSError):
        return []
    names = [(root, _module_name(file, root))]
    for node in nodes:
        if isinstance(node, ast.Import):
            names += [(root, alias.name) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = file.parents[min(node.level, len(file.parents)) - 1] if node.level else root
            names += [(base, f"{node.module or ''}.{alias.name}".strip(".")) for alias in node.names]
    return names


def check_signature(function: Callable[..., Any], names: Collection[str]) -> None:
    """The function is called with every input as a keyword argument."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # compiled functions may not say
        return
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in names:
            raise StudyError("the function takes an " + unknown("input", parameter.name, names))
    extra = [name for name in names if name not in [p.name for p in named if p.kind is not p.POSITIONAL_ONLY]]
    if extra and not any(p.kind is p.VAR_KEYWORD for p in parameters):
        raise StudyError(f"the function does not take {listing(extra)}; add the arguments, or **others")


def named_outputs(returned: Any) -> dict[str, Any]:
    """What a function returned, by output name."""
    if isinstance(returned, Mapping) and not is_series(returned):
        return {str(name): value for name, value in returned.items()}
    return {"y": returned}


def is_series(value: Any) -> bool:
    return isinstance(value, Mapping) and set(value) == {"time", "values"}


def describe_exception(error: BaseException) -> tuple[str, str]:
    """An exception in the user's function as a reason, and its traceback without uqflow's own frame."""
    frames = error.__traceback__.tb_next if error.__traceback__ else None
    first_line = str(error).strip().split("\n")[0][:200]
    _heading, *entries = traceback.format_exception(type(error), error, frames, chain=False)
    text = "".join(entries[-_TRACEBACK_ENTRIES:])
    return f"{type(error).__name__}: {first_line}".removesuffix(": "), text.rstrip()
