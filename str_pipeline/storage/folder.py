"""A folder on a local disk or in object storage, in which a file is either whole or absent."""

import contextlib
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

import fsspec
import pyarrow as pa
from filelock import FileLock
from fsspec.implementations.local import LocalFileSystem

from str_core import InputError
from str_pipeline.connectors.file_systems import file_system, is_url
from str_pipeline.connectors.source_files import VERSION_FIELDS
from str_pipeline.storage.formats import digest


class Folder:
    """A folder in object storage. Names are relative to the root, with `/` between their parts."""

    def __init__(self, system: fsspec.AbstractFileSystem, root: str) -> None:
        self.system = system
        self.root = root.rstrip("/")

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def address(self, name: str) -> str:
        """The full path or URL, as it is shown to users."""
        return self.system.unstrip_protocol(self.path(name))

    def exists(self, name: str) -> bool:
        """Whether the file exists. Unlike fsspec's `exists`, it raises any error other than "not found"."""
        try:
            self.system.info(self.path(name))
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def read(self, name: str) -> bytes:
        return self.system.cat_file(self.path(name))

    def reader(self, name: str) -> IO[bytes]:
        return self.system.open(self.path(name), "rb")

    def write(self, name: str, content: bytes) -> None:
        with self.writer(name) as file:
            file.write(content)

    @contextlib.contextmanager
    def writer(self, name: str) -> Iterator[IO[bytes]]:
        # It is written locally first, since closing a remote file after an error would upload a part.
        with tempfile.TemporaryDirectory() as scratch:
            spool = Path(scratch, "upload")
            with spool.open("wb") as file:
                yield file
            self._upload(spool, name)

    def _upload(self, file: Path, name: str) -> None:
        # Some servers need the folder to exist. On S3, making it would create a mistyped bucket.
        if not self.system.async_impl:
            self.system.makedirs(self.path(name).rpartition("/")[0], exist_ok=True)
        self.system.put_file(str(file), self.path(name))

    def names_in(self, name: str) -> list[str]:
        try:
            entries = self.system.ls(self.path(name), detail=False)
        except FileNotFoundError:
            return []
        names = (entry.rstrip("/").rpartition("/")[2] for entry in entries)
        return sorted(entry for entry in names if not entry.startswith("."))

    def sizes_in(self, name: str) -> dict[str, int]:
        """The size of each file in a folder, by the file's name relative to the root."""
        return {file: details["size"] for file, details in self._details_in(name).items()}

    def versions_in(self, name: str) -> dict[str, str]:
        """For each file in a folder, a hash that changes when the file is written to."""
        fields, files = ("size", *VERSION_FIELDS), self._details_in(name)
        return {file: digest(*map(details.get, fields))[:12] for file, details in files.items()}

    def _details_in(self, name: str) -> dict[str, dict[str, Any]]:
        try:
            entries = self.system.ls(self.path(name), detail=True)
        except FileNotFoundError:
            return {}
        return {f"{name}/{entry['name'].rpartition('/')[2]}": entry for entry in entries}

    def copy(self, name: str, new_name: str) -> None:
        """Copy a file that will never change. An object store does so without a download."""
        if self.system.async_impl:
            self.system.cp_file(self.path(name), self.path(new_name))
            return
        with self.reader(name) as source, self.writer(new_name) as target:
            shutil.copyfileobj(source, target)

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.system.rm(self.path(name), recursive=True)

    def point(self, name: str, target: str) -> None:
        """Make `name` refer to `target`, in one step."""
        self.write(name, f"{target}\n".encode())

    def target_of(self, name: str) -> str | None:
        try:
            return self.read(name).decode(errors="replace").strip()
        except FileNotFoundError:
            return None

    def lock(self, name: str) -> FileLock:
        """A lock among the processes of this machine only, since object stores have no locks."""
        mark = hashlib.sha256(self.address(name).encode()).hexdigest()[:24]
        return FileLock(Path(tempfile.gettempdir(), f"strd-{mark}.lock"))


class SftpFolder(Folder):
    """A folder on an SFTP server, which shows a file while it is being uploaded."""

    def _upload(self, file: Path, name: str) -> None:
        draft = _draft_of(name)
        try:
            super()._upload(file, draft)
            self.system.mv(self.path(draft), self.path(name))
        except OSError:
            with contextlib.suppress(OSError):  # The connection may be gone.
                self.remove(draft)
            raise


class LocalFolder(Folder):
    def __init__(self, root: Path) -> None:
        super().__init__(LocalFileSystem(), root.absolute().as_posix())

    def address(self, name: str) -> str:
        return os.path.normpath(self.path(name))

    def reader(self, name: str) -> IO[bytes]:
        # Arrow's threads may let go of a Python file while the interpreter exits, which aborts the process.
        return pa.OSFile(self.path(name))

    @contextlib.contextmanager
    def writer(self, name: str) -> Iterator[IO[bytes]]:
        with self._replacing(name) as draft, draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    def _details_in(self, name: str) -> dict[str, dict[str, Any]]:
        details = {}
        for file in (f"{name}/{entry}" for entry in self.names_in(name)):
            with contextlib.suppress(FileNotFoundError):  # Another run may be tidying up.
                status = Path(self.path(file)).stat()
                details[file] = {"size": status.st_size, "mtime": status.st_mtime_ns}
        return details

    def copy(self, name: str, new_name: str) -> None:
        try:
            with self._replacing(new_name) as draft:
                draft.hardlink_to(self.path(name))
        except OSError:  # Some disks have no hard links.
            super().copy(name, new_name)

    def names_in(self, name: str) -> list[str]:
        try:
            entries = [entry.name for entry in Path(self.path(name)).iterdir()]
        except FileNotFoundError:
            return []
        return sorted(entry for entry in entries if not entry.startswith("."))

    def remove(self, name: str) -> None:
        path = Path(self.path(name))
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)

    def rename(self, name: str, new_name: str) -> None:
        destination = Path(self.path(new_name))
        destination.parent.mkdir(exist_ok=True)
        Path(self.path(name)).rename(destination)

    def point(self, name: str, target: str) -> None:
        if sys.platform == "win32":
            # Windows cannot replace a link to a folder, so the pointer is a text file there.
            if Path(self.path(name)).is_symlink():
                Path(self.path(name)).unlink()
            super().point(name, target)
            return
        with self._replacing(name) as draft:
            try:
                draft.symlink_to(target, target_is_directory=True)
            except OSError:  # Some network drives have no links.
                draft.write_text(f"{target}\n")

    def target_of(self, name: str) -> str | None:
        path = Path(self.path(name))
        try:
            mode = path.lstat().st_mode
        except FileNotFoundError:
            return None
        if stat.S_ISLNK(mode):
            return path.readlink().as_posix()
        if stat.S_ISDIR(mode):
            raise InputError(
                f"{path} should be a link, but is a folder, as after copying with links followed. "
                "Remove it, and the pipeline goes on from the newest folder in runs/."
            )
        return super().target_of(name)

    def lock(self, name: str) -> FileLock:
        Path(self.root).mkdir(parents=True, exist_ok=True)
        return FileLock(self.path(f".{name}.lock"))

    @contextlib.contextmanager
    def _replacing(self, name: str) -> Iterator[Path]:
        """Yield a temporary path, which atomically replaces the named file if the block succeeds."""
        final = Path(self.path(name))
        final.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(self.path(_draft_of(name)))
        try:
            yield draft
            draft.replace(final)
        except OSError as error:
            error.filename = error.filename or str(final)
            raise
        finally:
            draft.unlink(missing_ok=True)


def _draft_of(name: str) -> str:
    """A hidden name beside a file, under which it is written."""
    file = PurePosixPath(name)
    return str(file.with_name(f".{file.name}.{uuid.uuid4().hex[:8]}"))


def open_folder(location: str, storage_options: dict[str, Any], start: Path) -> Folder:
    if not is_url(location):
        return LocalFolder(start / Path(location).expanduser())
    system, root = file_system(location, storage_options)
    if isinstance(system, LocalFileSystem):
        return LocalFolder(Path(root))
    return SftpFolder(system, root) if "sftp" in system.protocol else Folder(system, root)
