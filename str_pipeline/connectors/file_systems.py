"""Opens local disks and object stores alike, through fsspec."""

from typing import Any

import fsspec

from str_core import InputError
from str_pipeline.base.credentials import expand
from str_pipeline.base.extras import how_to_install


def is_url(location: str) -> bool:
    return "://" in location


def file_system(url: str, storage_options: dict[str, Any]) -> tuple[fsspec.AbstractFileSystem, str]:
    """fsspec's file system and path for a URL. Listings are not cached, as other runs write there too."""
    options = {"skip_instance_cache": True} | expand(storage_options)
    try:
        system, path = fsspec.url_to_fs(url, **options)
    except (ImportError, ValueError) as error:
        advice = f" {how_to_install('s3')}" if url.startswith("s3") else ""
        raise InputError(f"Cannot open {url.partition('://')[0]}:// locations: {error}.{advice}") from None
    # This is not passed as an option, because SFTP hands unknown options on to its SSH library.
    system.dircache.use_listings_cache = options.get("use_listings_cache", False)
    return system, path
