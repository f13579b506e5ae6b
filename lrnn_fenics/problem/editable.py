"""Inputs that users assign to between solves."""

from abc import ABCMeta
from inspect import Signature, signature
from typing import Any

_IS_BUILT = "_is_built"


class _MarksWhenBuilt(ABCMeta):
    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        built = super().__call__(*arguments, **keywords)
        vars(built)[_IS_BUILT] = True
        return built

    @property
    def __signature__(cls) -> Signature:
        """Otherwise `help` would show that of `__call__`."""
        initialiser = signature(cls.__init__)  # type: ignore[misc]
        return initialiser.replace(parameters=list(initialiser.parameters.values())[1:])


class Editable(metaclass=_MarksWhenBuilt):
    """Assigning to one of its arguments builds it again, so that nothing derived is left stale.

    A value that the constructor refuses leaves it as it was. Any other public name is refused,
    since no solve would read it.
    """

    def _arguments(self) -> dict[str, Any]:
        """The keywords that would build it as it is now."""
        return {name: getattr(self, name) for name in signature(type(self)).parameters}

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self)
        # A user's subclass may have arguments and attributes of any sort.
        is_foreign = not kind.__module__.startswith("lrnn_fenics.")
        if _IS_BUILT not in vars(self) or name.startswith("_") or is_foreign:
            super().__setattr__(name, value)
            return
        arguments = self._arguments()
        if name not in arguments:
            remedy = f"assign to one of {', '.join(arguments)}" if arguments else "make another"
            raise AttributeError(f"{name} is no argument of a {kind.__name__}; {remedy}")
        vars(self).update(vars(kind(**arguments | {name: value})))
