"""Options as read-only attributes of a module."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor, nn

from epr_torch._options import Options


class WithOptions(nn.Module):
    """Shows the keyword-only arguments of a public class as attributes, and in `repr` where they were changed.

    They are looked up last, so a user's subclass can keep anything of its own under their names.
    """

    _options: Options
    _option_defaults: ClassVar[Mapping[str, Any]] = {}
    _assignable: ClassVar[tuple[str, ...]] = ()
    _ours: ClassVar[bool] = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._ours = cls.__module__.startswith("epr_torch.")
        if cls._ours:
            cls._option_defaults = cls.__init__.__kwdefaults__ or {}

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name not in self._option_defaults or name in vars(self).get("_registered", ()):
                raise
        return self._option(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._ours and name in self._option_defaults and name not in self._assignable:
            raise AttributeError(f"`{name}` is fixed. Build a new {type(self).__name__}({name}=...) to change it.")
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._option_defaults})

    def extra_repr(self) -> str:
        """The options that are not at their default."""
        defaults = {**self._option_defaults, "beta": self._options.alpha / 10}
        values = {name: self._option(name) for name in self._option_defaults}
        return ", ".join(f"{name}={value!r}" for name, value in values.items() if value != defaults[name])

    def _option(self, name: str) -> Any:
        if name in self._assignable:
            return object.__getattribute__(self, name)
        value = getattr(self._options, name) if hasattr(self._options, name) else getattr(self, f"_{name}")
        # As a user writes it: None, one label, or several.
        return (value[0] if len(value) == 1 else value or None) if name == "ignore_index" else value

    # PyTorch refuses to register anything under a name that can be read, so these three give the name up first.
    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(self._given_up(name), tensor, persistent)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(self._given_up(name), param)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        super().add_module(self._given_up(name), module)

    def _given_up(self, name: str) -> str:
        vars(self).setdefault("_registered", set()).add(name)
        return name
