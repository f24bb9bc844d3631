"""Whichever of Lightning's two packages are installed, and the base class of the callback."""

from importlib import import_module
from types import ModuleType


def callback_base() -> type:
    """A `Callback` of every installed Lightning package, since each Trainer knows only its own."""
    return type("Callback", tuple(package.Callback for package in installed_packages()), {})


def installed_packages() -> list[ModuleType]:
    packages = []
    for name in ("lightning.pytorch", "pytorch_lightning"):
        try:
            packages.append(import_module(name))
        except ModuleNotFoundError as error:
            if error.name not in (name, name.partition(".")[0]):
                raise  # it is installed, but lacks something
    if not packages:
        raise ModuleNotFoundError(
            "epr_torch.lightning needs Lightning, the extra epr-torch[lightning]: run `pip install lightning`."
        )
    return packages
