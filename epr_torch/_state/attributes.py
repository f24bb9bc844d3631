"""Options as read-only attributes of a module."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from epr_torch._options import DEFAULTS, Options


def _arguments(cls: Any) -> dict[str, Any]:
    """Of a class's arguments, with None for a required one. `torch.compile` can trace this, unlike `inspect`."""
    code = cls.__init__.__code__
    return dict.fromkeys(code.co_varnames[1 : code.co_argcount]) | cls.__init__.__kwdefaults__


class WithOptions(nn.Module):
    """Copies a public class's options into ordinary attributes, and shows the changed ones in `repr`.

    Scores never read the copies, so a user's subclass can keep anything of its own under their names.
    """

    _options: Options

    def _keep(self, options: Options) -> None:
        self._options = options
        vars(self).update({name: value for name, value in self._shown().items() if not hasattr(self, name)})

    def _public_class(self) -> Any:
        return next(cls for cls in type(self).__mro__ if cls.__module__.startswith("epr_torch."))

    def _shown(self) -> dict[str, Any]:
        """The options in the class's signature, as a user writes them."""
        names = _arguments(self._public_class())
        return {name: self._options.as_written(name) for name in names if name in DEFAULTS}

    def extra_repr(self) -> str:
        """The options that are not at their default."""
        defaults = _arguments(self._public_class()) | {"beta": self._options.alpha / 10}
        return ", ".join(f"{name}={value!r}" for name, value in self._shown().items() if value != defaults[name])

    def __setattr__(self, name: str, value: Any) -> None:
        if name in DEFAULTS and type(self) is self._public_class() and name in self._shown():
            raise AttributeError(f"`{name}` is fixed. Build a new {type(self).__name__}({name}=...) to change it.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        # What the checks on slips remember is theirs to change, so no pickle holds it.
        return {name: value for name, value in super().__getstate__().items() if name != "_memory"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Older pickles lack the copies, and hold these two beside the other options.
        moved = {
            name: vars(self).pop(f"_{name}") for name in ("from_logits", "return_terms") if f"_{name}" in state
        }
        self._keep(replace(self._options, **moved))

    # PyTorch refuses to register anything under the name of an attribute, so a copy makes way first.
    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(self._free_name(name), tensor, persistent)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(self._free_name(name), param)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        super().add_module(self._free_name(name), module)

    def _free_name(self, name: str) -> str:
        if name in DEFAULTS:
            vars(self).pop(name, None)
        return name
