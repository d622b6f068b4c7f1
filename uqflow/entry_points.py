"""Finding and loading what plugins add: methods, readers and kernels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from uqflow.errors import StudyError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


def installed(group: str) -> dict[str, EntryPoint]:
    """A group's entry points by name. None is imported, so a broken plugin harms only the studies that use it."""
    from importlib.metadata import entry_points  # a runner that uses no plugin starts faster without it

    found: dict[str, EntryPoint] = {}
    for point in entry_points(group=group):
        found.setdefault(point.name, point)
    return found


def load(point: EntryPoint, base: type | None = None) -> Any:
    """The object that an entry point names, which must be a subclass of ``base`` if that is given."""
    try:
        loaded = point.load()
        if base and not (isinstance(loaded, type) and issubclass(loaded, base)):
            raise TypeError(f"{point.value} is not a subclass of uqflow.plugin.{base.__name__}")
    except (Exception, SystemExit) as error:
        package = point.dist.name if point.dist else "uqflow"
        raise StudyError(f"{package} fails to load {point.name} ({error!r}); mend or reinstall it") from error
    return loaded
