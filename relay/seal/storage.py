"""What sealing, verifying and replaying need of a folder or a bucket."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import NamedTuple


class StorageError(Exception):
    """The storage failed. That says nothing about what it holds."""


class UnreadableError(StorageError):
    """One file cannot be read, while others may."""


class Item(NamedTuple):
    name: str
    size: int
    modified_ms: int


class Version(NamedTuple):
    """An earlier content of a file, which a versioned bucket has kept."""

    name: str
    id: str
    copy: Callable[[int, Callable[[bytes], object]], Awaitable[int | None]]
    """As `Storage.copy`, without the name."""
    restore_command: str
    """For a shell. It makes this the current content."""


class Storage(ABC):
    """Names are relative, with `/` between their parts. Every method may raise StorageError."""

    location: str
    """A path or an address, without secrets."""
    ignores_conditions = False
    """Whether `create` has been seen to be unable to refuse a name that is taken."""

    @abstractmethod
    def items(self, folder: str = "") -> AsyncIterator[Item]:
        """Everything at any depth, in no order. `folder` is empty or ends in `/`."""

    @abstractmethod
    async def copy(self, name: str, most: int, take: Callable[[bytes], object]) -> int | None:
        """Give `take` the first `most` bytes in pieces. Return the whole size, or None if it is absent."""

    @abstractmethod
    async def create(self, name: str, data: bytes) -> bool:
        """Store it whole and lasting, unless the name is taken. Return whether it was stored."""

    async def earlier_versions(self) -> AsyncIterator[Version]:
        """A folder keeps none."""
        for version in list[Version]():
            yield version

    async def read(self, name: str, most: int) -> bytes | None:
        """A file that is longer than `most` comes back cut, at one byte more."""
        pieces: list[bytes] = []
        return None if await self.copy(name, most + 1, pieces.append) is None else b"".join(pieces)


class Below(Storage):
    """One folder of another storage."""

    def __init__(self, outer: Storage, folder: str) -> None:
        self._outer, self._folder = outer, folder
        self.location = f"{outer.location.rstrip('/')}/{folder.rstrip('/')}"

    async def items(self, folder: str = "") -> AsyncIterator[Item]:
        async for item in self._outer.items(self._folder + folder):
            yield item._replace(name=item.name.removeprefix(self._folder))

    async def copy(self, name: str, most: int, take: Callable[[bytes], object]) -> int | None:
        return await self._outer.copy(self._folder + name, most, take)

    async def create(self, name: str, data: bytes) -> bool:
        return await self._outer.create(self._folder + name, data)
