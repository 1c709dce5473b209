"""The exceptions that the package raises, and its warnings."""

from __future__ import annotations

from typing import Any


class InputError(ValueError):
    """A model, setting, sample or file breaks a rule. The call that raised changed nothing."""


class CompilerError(RuntimeError):
    """The native engine could not be built."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped `Estimator.run` or `compare`. `partial` is the result up to that point."""

    def __init__(self, partial: Any) -> None:
        super().__init__()
        self.partial = partial


class Remark(UserWarning):
    """Something that the user should know. The commands print these as plain lines."""
