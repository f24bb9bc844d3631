"""What can go wrong, and the exit status that follows."""

from enum import IntEnum

from epr_torch._cli import console


class Status(IntEnum):
    """Exit statuses. The last three are the shell's 128 + signal."""

    OK = 0
    INCOMPLETE = 1
    WRONG_CALL = 2
    INTERRUPTED = 130
    CLOSED_PIPE = 141
    TERMINATED = 143


class UsageError(Exception):
    """A wrong call, found before any work is done."""


class Problems:
    """The inputs that were not scored. Each is shown on standard error as soon as it is known."""

    def __init__(self) -> None:
        self._found: set[tuple[str, str]] = set()

    def __len__(self) -> int:
        return len(self._found)

    def add(self, name: str, message: str) -> None:
        """Record that the image `name` was not scored, and why."""
        problem = console.printable(name), console.printable(message)
        if problem not in self._found:
            console.error(f"{name}: {message}")
            self._found.add(problem)

    @property
    def names(self) -> set[str]:
        return {name for name, _ in self._found}

    def as_json(self) -> list[dict[str, str]]:
        """A report's "errors", in order of name."""
        return [{"name": name, "message": message} for name, message in sorted(self._found)]

    @property
    def status(self) -> Status:
        return Status.INCOMPLETE if self._found else Status.OK


def is_about_input(error: Exception) -> bool:
    """Whether one bad input can raise this. Anything else is a bug, and should keep its traceback."""
    return isinstance(error, (OSError, ValueError)) or _is_out_of_memory(error)


def _is_out_of_memory(error: Exception) -> bool:
    # PyTorch's class goes by name, to spare its import. On a CPU it raises a plain RuntimeError.
    named = type(error).__name__ == "OutOfMemoryError"
    return named or isinstance(error, MemoryError) or "DefaultCPUAllocator" in str(error)


def describe(error: Exception) -> str:
    """An error of the library or of the system, in the command line's words."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if _is_out_of_memory(error):
        return "There is not enough memory for this image."
    return console.in_flags(error)
