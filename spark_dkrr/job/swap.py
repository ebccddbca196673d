"""Replaces a file or folder in such a way that a whole version survives any interruption.

A local Linux disk exchanges two paths in one step. Elsewhere it takes two renames:

1. The old output moves from `NAME` to `_NAME.previous`.
2. The new output moves to `NAME`.

On an object store a rename is a copy, which can stop anywhere. So the file `_NAME.replacing`
records which of the two is under way, and a later run can put the old output back.
"""

from __future__ import annotations

from contextlib import suppress

from spark_dkrr.engine.disks import Place

# The texts of `_NAME.replacing`. A run compares them with what an earlier release may have left.
_MOVING_OLD_OUTPUT = "The old output is being set aside.\n"
_MOVING_NEW_OUTPUT = "The new output is arriving.\n"


def set_aside(name: str) -> str:
    """Return the name that the old output has while it is being replaced."""
    return f"_{name}.previous"


class Swap:
    """The replacement of the file or folder at `target`, and the recovery if that is cut short."""

    def __init__(self, target: Place) -> None:
        self._target = target
        self._backup = target.parent / set_aside(target.name)
        self._step_file = target.parent / f"_{target.name}.replacing"

    def replace_with(self, new: Place) -> None:
        """Move `new` to the target. If that fails, put the old output back and raise."""
        target = self._target
        if target.exists() and target.disk.exchange(new.path, target.path):
            return
        self._backup.delete()
        try:
            if target.exists():
                self._step_file.write(_MOVING_OLD_OUTPUT)
                target.rename(self._backup)
            self._step_file.write(_MOVING_NEW_OUTPUT)
            new.rename(target)
        except BaseException:
            with suppress(OSError):
                self.roll_back()
            raise
        self._clean_up()

    def was_interrupted(self) -> bool:
        """Return whether an earlier run was killed in the middle of a swap."""
        if self._step_file.exists():
            return True
        return self._backup.exists() and not self._target.exists()

    def roll_back(self) -> None:
        """Put the old output back. This too may be interrupted and run again."""
        if self._step_file.exists() and self._step_file.read().decode() == _MOVING_NEW_OUTPUT:
            self._target.delete()
        # From here on, whatever is at the target is a part of the old output.
        self._step_file.write(_MOVING_OLD_OUTPUT)
        if self._backup.exists():
            _move_missing_files(self._backup, self._target)
        self._clean_up()

    def _clean_up(self) -> None:
        self._step_file.delete()
        # The target is whole, so a backup that cannot be deleted does no harm.
        with suppress(OSError):
            self._backup.delete()


def _move_missing_files(source: Place, target: Place) -> None:
    """Move to `target` each file or folder under `source` that `target` lacks."""
    if not target.exists():
        source.rename(target)
        return
    for name in source.children() or ():
        _move_missing_files(source / name, target / name)
