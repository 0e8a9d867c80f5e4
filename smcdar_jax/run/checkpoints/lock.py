"""One writer for a checkpoint, also on a shared file system that has no locks."""

import errno
from pathlib import Path

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
_LEASE_SECONDS = 30.0  # without a heartbeat, after which its holder counts as dead


class WriterLock:
    """The system's lock ends with its holder. Failing that, a lease ends unless it is renewed."""

    def __init__(self, path: Path) -> None:
        from filelock import BaseFileLock, FileLock

        self._path = path
        self._lock: BaseFileLock = FileLock(f"{path}.lock", fallback_to_soft=False)

    def acquire(self) -> bool:
        """Whether it was free. It takes a while to see that a lease is no longer renewed."""
        from filelock import SoftFileLease, Timeout

        try:
            try:
                self._lock.acquire(timeout=0)
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                self._lock = SoftFileLease(f"{self._path}.lease", lease_duration=_LEASE_SECONDS)
                self._lock.acquire(timeout=1.5 * _LEASE_SECONDS)
        except Timeout:
            return False
        return True

    @property
    def is_lost(self) -> bool:
        """A run that was suspended for longer than its lease may have been succeeded."""
        return getattr(self._lock, "compromise", None) is not None

    def release(self) -> None:
        self._lock.release()
