"""Spares Triton's interpreter two steps that change no result, and are most of its time."""

from dataclasses import replace


def speed_up():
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
