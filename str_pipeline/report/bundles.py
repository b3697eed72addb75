"""Bundles of pages, which a report loads when it needs them.

A file is named after its content. So a browser's cache, or an overview that was left open during a run, can
never pair a name with another series' page or an older one.
"""

import base64
import hashlib
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from str_pipeline.report import first_format
from str_pipeline.report.encoding import PAGE_FORMAT, Plain, split_page, to_json

BUNDLE_BYTES = 300_000

Pages = Iterable[tuple[str, bytes]]


class Bundle(NamedTuple):
    """Compressed parts, which the report's script finds by their place."""

    name: str
    parts: list[bytes]

    def as_json(self) -> str:
        return '["' + '","'.join(base64.b64encode(part).decode() for part in self.parts) + '"]'

    def as_script(self) -> bytes:
        """A script, because browsers refuse to fetch data files from a page that was opened from disk."""
        return f"receiveBundle({to_json(self.name)},{self.as_json()});\n".encode()


def name_of(parts: list[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def opened(unique_id: str, page: bytes) -> tuple[Plain, bytes]:
    """The headline and the compressed rest of a page of any release, in today's format."""
    headline, body = split_page(unique_id, page)
    if headline.get("format") == PAGE_FORMAT:
        return headline, body
    return split_page(unique_id, first_format.upgraded(unique_id, body))


def page_bundles(pages: Pages, headlines: dict[str, Plain]) -> Iterator[Bundle]:
    """Bundles of about BUNDLE_BYTES. Each page's headline goes into `headlines`, with where the page went."""
    names: list[str] = []
    bodies: list[bytes] = []
    size = 0

    def finished() -> Bundle:
        nonlocal names, bodies, size
        bundle = Bundle(name_of(bodies), bodies)
        for place, name in enumerate(names):
            headlines[name]["page"] = bundle.name, place
        names, bodies, size = [], [], 0
        return bundle

    for unique_id, page in pages:
        name = str(unique_id)
        headline, body = opened(name, page)
        if bodies and len(body) > BUNDLE_BYTES / 2:
            yield finished()
        headlines[name] = headline
        names.append(name)
        bodies.append(body)
        size += len(body)
        # The names decide where bundles end, so a page that grows or goes does not change the others.
        lot = zlib.crc32(name.encode(errors="replace")) / 2**32
        if lot < len(body) / BUNDLE_BYTES or size > 3 * BUNDLE_BYTES or len(body) > BUNDLE_BYTES / 2:
            yield finished()
    if bodies:
        yield finished()
