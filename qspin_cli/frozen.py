"""`Frozen`, the base of the blocks of a case and of the records of a result."""

from collections.abc import Callable
from dataclasses import MISSING, Field, dataclass, fields
from inspect import Parameter, Signature
from typing import Any, ClassVar


class _Signature:
    """What `help` and a notebook show as the arguments of a class."""

    def __get__(self, instance: object, cls: type["Frozen"]) -> Signature:
        def argument(f: Field[Any]) -> Parameter:
            default = Parameter.empty if f.default is MISSING else f.default
            default = default if f.default_factory is MISSING else f.default_factory()
            return Parameter(f.name, Parameter.KEYWORD_ONLY, default=default, annotation=f.type)

        return Signature([argument(f) for f in fields(cls)] if cls is not Frozen else [])


class Frozen:
    """A frozen dataclass with keyword-only fields. Each subclass becomes one by itself.

    All share one `__init__`. The methods that `dataclass` would write for each class take a tenth
    of a command's start to compile, and are slower to run.
    """

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]
    __signature__ = _Signature()
    _DEFAULTS: ClassVar[dict[str, object]]  # of all fields, in their order
    _FACTORIES: ClassVar[dict[str, Callable[[], object]]]
    _REQUIRED: ClassVar[set[str]]

    def __init_subclass__(cls) -> None:
        own = fields(dataclass(init=False, frozen=True, kw_only=True, eq=False, repr=False)(cls))
        cls._DEFAULTS = {f.name: f.default for f in own}
        cls._FACTORIES = {f.name: make for f in own if (make := f.default_factory) is not MISSING}
        cls._REQUIRED = {f.name for f in own if f.default is MISSING} - cls._FACTORIES.keys()

    def __init__(self, /, **given: object) -> None:
        cls, own = type(self), vars(self)
        own.update(cls._DEFAULTS)
        for name, make in cls._FACTORIES.items():
            own[name] = make()
        own.update(given)
        if len(own) > len(cls._DEFAULTS):
            name = min(given.keys() - cls._DEFAULTS.keys())
            raise TypeError(f"{cls.__name__}() got an unexpected keyword argument {name!r}")
        if not given.keys() >= cls._REQUIRED:
            raise TypeError(f"{cls.__name__}() needs {min(cls._REQUIRED - given.keys())!r}")
        self.__post_init__()

    def __post_init__(self) -> None:
        """Completes a new instance."""
