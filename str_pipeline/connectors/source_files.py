"""The files that `source.path` names, by the same rules on disks and in object storage."""

import glob
import hashlib
import io
import json
import stat
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import fsspec

from str_core import InputError
from str_pipeline.base.credentials import expand
from str_pipeline.base.output_names import OWN_OUTPUT
from str_pipeline.connectors.file_systems import file_system, is_url
from str_pipeline.spec import PipelineSpec

# The fields in which local disks, S3, GCS, Azure and HTTP show that a file has changed.
VERSION_FIELDS = ("mtime", "ETag", "etag", "LastModified", "last_modified", "updated", "Last-Modified")
FETCHED_WHOLE_BYTES = 2**20

Details = dict[str, dict[str, Any]]


class SourceFiles(NamedTuple):
    system: fsspec.AbstractFileSystem
    details: Details
    """What the listing said of each file, in order of their paths."""
    absence: str
    """The message for a source that is not there."""

    @classmethod
    def of(cls, spec: PipelineSpec) -> "SourceFiles":
        pattern = expand(spec.source.path)
        start = "" if is_url(pattern) or Path(pattern).is_absolute() else f" in {spec.folder}"
        absence = (
            f"source.path: no file matches {spec.source.path!r}{start}. "
            "Name a file, or several with a pattern such as data/*.csv."
        )
        if is_url(pattern):
            system, path = file_system(pattern, spec.source.storage_options)
            # Asked for details, fsspec's HTTP client would report any failure as "not found".
            details = {path: {}} if pattern.startswith("http") else _remote_files(system, path)
        else:
            system, path = fsspec.filesystem("file"), (spec.folder / Path(pattern).expanduser()).as_posix()
            details = _local_files(spec.folder, pattern)
        own = _own_output(spec, system)
        kept = [
            name for name in details if name == path or not any(map(PurePosixPath(name).is_relative_to, own))
        ]
        if not kept:
            raise InputError(absence)
        return cls(system, {name: details[name] for name in sorted(kept)}, absence)

    def read(self, path: str) -> bytes:
        try:
            return self.system.cat_file(path)
        except FileNotFoundError:
            if len(self.details) > 1:
                raise
            raise InputError(self.absence) from None

    def open(self, path: str) -> IO[bytes]:
        """Open a file. A remote one is fetched whole if it is small or, as over HTTP, of unknown size."""
        is_local = "file" in self.system.protocol
        if is_local or (self.details[path].get("size") or 0) > FETCHED_WHOLE_BYTES:
            return self.system.open(path, "rb")
        return io.BytesIO(self.read(path))

    def version(self) -> str:
        """A digest that changes when the files do. A file with no reported version is read and hashed."""
        described = []
        for path, details in self.details.items():
            details = details or self.system.info(path)
            marks = [details.get(field) for field in VERSION_FIELDS]
            if not any(marks):
                marks = [hashlib.sha256(self.read(path)).hexdigest()]
            described.append((path, details.get("size"), *marks))
        return hashlib.sha256(json.dumps(described, default=str).encode()).hexdigest()


def _remote_files(system: fsspec.AbstractFileSystem, pattern: str) -> Details:
    try:
        found = _glob(system, pattern) if glob.has_magic(pattern) else {pattern: system.info(pattern)}
    except FileNotFoundError:
        return {}
    hidden = [part for part in PurePosixPath(pattern).parts if part.startswith(".")]

    def is_wanted(part: str) -> bool:
        return not part.startswith(".") or any(map(PurePosixPath(part).match, hidden))

    return {
        path: details
        for path, details in found.items()
        if details["type"] != "directory" and all(map(is_wanted, PurePosixPath(path).parts))
    }


def _glob(system: fsspec.AbstractFileSystem, pattern: str) -> Details:
    """Match a pattern, and raise an error if a folder cannot be listed.

    fsspec would skip such a folder silently, and its `on_error` option applies only to the top folder.
    """
    listing, refusals = system.ls, []

    def watched(*arguments: Any, **options: Any) -> Any:
        try:
            return listing(*arguments, **options)
        except OSError as error:
            if not isinstance(error, FileNotFoundError):
                refusals.append(error)
            raise

    system.ls = watched
    found = system.glob(pattern, detail=True)
    if refusals:
        raise refusals[0]
    return found


def _local_files(folder: Path, pattern: str) -> Details:
    def files_among(names: list[str]) -> Details:
        found = {}
        for file in (folder / name for name in names):
            try:
                status = file.stat()
            except (FileNotFoundError, NotADirectoryError):
                continue
            if stat.S_ISREG(status.st_mode):
                found[file.as_posix()] = {"size": status.st_size, "mtime": status.st_mtime}
        return found

    pattern = str(Path(pattern).expanduser())
    # A file's own name may hold brackets. Windows refuses even to look for a name with * or ?.
    exact = files_among([pattern]) if not {"*", "?"} & set(pattern) else {}
    return exact or files_among(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207


def _own_output(spec: PipelineSpec, system: fsspec.AbstractFileSystem) -> list[str]:
    """The paths that the pipeline itself writes to, if they are on the same file system as the source."""
    location = expand(spec.output.path)
    if not is_url(location):
        location = (spec.folder / Path(location).expanduser()).as_posix()
    protocols = (system.protocol,) if isinstance(system.protocol, str) else system.protocol
    if fsspec.utils.get_protocol(location) not in protocols:
        return []
    root = type(system)._strip_protocol(location).rstrip("/")
    return [f"{root}/{spec.name}/{part}" for part in OWN_OUTPUT]
