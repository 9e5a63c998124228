"""Which of several saves to one path may commit, and which generations may be deleted. It takes no lock.

A save has two flags beside its generation. Any save may remove the first, and only its own save removes the second.

    to save                               to delete another's generation
    1. raise .writing                     a. see that .writing is down, or take it down
    2. write the generation               b. see that .committing is down
    3. raise .committing                  c. see that the root names another generation
    4. see that .writing is still up      d. delete
    5. name it in the root
    6. take both down

After (a) and (b), the other save is either before (3), and will fail at (4), or past (5), which (c) then sees.
"""

from __future__ import annotations

import contextlib
import time
import uuid
from collections.abc import Iterator

from tlrdask.store import root
from tlrdask.store.location import Location, StoreError

# A commit writes one small file. A flag this old was left by a killed process, even if clocks disagree.
_ABANDONED_SECONDS = 24 * 3600


class Generation:
    """A folder of arrays in a store, and the flags of the save that writes it."""

    def __init__(self, store: Location, name: str | None = None) -> None:
        self.store, self.name = store, name or f"generation-{uuid.uuid4().hex}"
        self.folder = store / self.name
        self._writing, self._committing = (store / f"{self.name}.{flag}" for flag in ("writing", "committing"))

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Steps 1 to 4. A failure leaves nothing."""
        self._writing.write([b""])
        try:
            try:
                yield
            except Exception:
                self._check_not_overtaken()  # That would explain any error.
                raise
            self._committing.write([str(int(time.time())).encode()])
            self._check_not_overtaken()
        except BaseException:
            self._delete()
            raise

    def _check_not_overtaken(self) -> None:
        if self._writing.size() is None:
            raise StoreError(
                f"this save to {self.store} was given up: a later save to that path finished first, or the path was "
                "deleted. Save it again, to a path of its own if you want both."
            )

    def lower_flags(self) -> None:
        self._writing.discard()
        self._committing.discard()

    def _delete(self) -> None:
        self.folder.discard()
        self.lower_flags()

    def _is_committing(self) -> bool:
        if self._committing.size() is None:
            return False
        try:
            return time.time() - int(self._committing.read()) < _ABANDONED_SECONDS
        except (FileNotFoundError, ValueError):  # Just taken down, or half written and so before step 4.
            return False

    def delete_if_dead(self, *, overtake: bool) -> None:
        """Steps a to d. With ``overtake``, a save that is still writing it will fail."""
        if overtake:
            self._writing.discard()
        is_dead = self._writing.size() is None and not self._is_committing()
        if is_dead and root.Manifest.read(self.store).generation != self.name:
            self._delete()


def generations_in(store: Location) -> set[str]:
    return {found[1] for name in store.names() if (found := root.REMAINS.fullmatch(name))}
