"""Spares Triton's interpreter steps that change no result, and are most of its time."""

from dataclasses import replace
from functools import cache

import numpy as np


def speed_up():
    import triton.language as tl
    from triton.runtime import interpreter

    # It checks each integer operation for overflow, and then drops the answer.
    builder = interpreter.interpreter_builder
    builder.options = replace(builder.options, sanitize_overflow=False)

    # It swaps in the interpreted language for each call of a device function. Once in a launch is enough.
    call, launch = interpreter.InterpretedFunction.__call__, interpreter.GridExecutor.__call__
    swapped = set()

    def launch_afresh(self, *args, **kwargs):
        swapped.clear()
        return launch(self, *args, **kwargs)

    def call_swapped(self, *args, **kwargs):
        package = self.fn.__module__.partition(".")[0]
        if package in swapped:
            return self.rewrite()(*args, **kwargs)
        swapped.add(package)
        return call(self, *args, **kwargs)

    interpreter.InterpretedFunction.__call__, interpreter.GridExecutor.__call__ = call_swapped, launch_afresh
    if hasattr(interpreter, "interpreter_semantic"):  # older interpreters are laid out differently
        remember_types(interpreter, tl)
        remember_promotions(interpreter, tl)


def remember_types(interpreter, tl):
    """Each of these is worked out once, rather than for every launch or value."""

    # It searches the whole language for what to swap, at every launch.
    @cache
    def builtins_of(owner):
        return [name for name in dir(owner) if tl.core.is_builtin(getattr(owner, name, None))]

    def swap(owner, *how):
        for name in builtins_of(owner):
            if tl.core.is_builtin(member := getattr(owner, name)):
                interpreter._patch_attr(owner, name, member, *how)

    interpreter._patch_builtin = swap

    # It works out the same few types again for every value.
    interpreter._get_np_dtype = remembered(interpreter._get_np_dtype, lambda type: type.name)
    block = remembered(attributes(tl.block_type), lambda element, shape: (element.name, *map(unwrapped, shape)))
    tensor = remembered(attributes(tl.tensor), lambda handle, type: type.name)
    tl.block_type.__init__ = lambda self, element, shape: vars(self).update(block(element, shape))
    tl.tensor.__init__ = lambda self, handle, type: vars(self).update(tensor(None, type), handle=handle)


def remember_promotions(interpreter, tl):
    """Triton promotes and broadcasts the first two operands of each kind. Later ones go straight to its answer."""
    semantic, known = interpreter.interpreter_semantic, {}
    promote = semantic.binary_op_type_checking_impl

    def kind(value):
        return value.type.name if isinstance(value, tl.tensor) else repr(value)

    def like(model, value):
        if not isinstance(value, tl.tensor):
            return model
        if value.type.name == model.type.name:
            return value
        data = np.empty(model.handle.data.shape, model.handle.data.dtype)
        data[...] = value.handle.data
        return tl.tensor(interpreter.TensorHandle(data, model.handle.dtype), model.type)

    def recall(lhs, rhs, *flags, **named):
        key = kind(lhs), kind(rhs), *flags, *named.items()
        if models := known.get(key):
            return like(models[0], lhs), like(models[1], rhs)
        models = promote(lhs, rhs, *flags, **named)
        if "bf16" not in repr(key):  # NumPy holds only its bits
            known[key] = models
        return models

    semantic.binary_op_type_checking_impl = recall


def unwrapped(size):
    return getattr(size, "value", size)


def remembered(function, key):
    """`functools.cache`, for arguments that cannot be hashed."""
    results = {}

    def recall(*arguments):
        if (found := results.get(name := key(*arguments))) is None:
            found = results[name] = function(*arguments)
        return found

    return recall


def attributes(cls):
    """A function that gives what the class's own constructor would set."""
    construct = cls.__init__

    def build(*arguments):
        construct(instance := object.__new__(cls), *arguments)
        return vars(instance)

    return build
