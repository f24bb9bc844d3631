"""The base class of the callback, from whichever of Lightning's two packages is installed."""

from importlib import import_module


def callback_base() -> type:
    """A `Callback` of every installed Lightning package, since each Trainer knows only its own."""
    bases = []
    for name in ("lightning.pytorch", "pytorch_lightning"):
        try:
            bases.append(import_module(name).Callback)
        except ModuleNotFoundError as error:
            if error.name not in (name, name.partition(".")[0]):
                raise  # it is installed, but lacks something
    if not bases:
        raise ModuleNotFoundError(
            "epr_torch.lightning needs Lightning, the extra epr-torch[lightning]: run `pip install lightning`."
        )
    return type("Callback", tuple(bases), {})
