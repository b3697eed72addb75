"""Changes the numbers of a finished page. Workers cannot know those that make the series add up."""

from collections.abc import Mapping

import numpy as np

from str_pipeline.report import encoding
from str_pipeline.report.bundles import opened
from str_pipeline.report.contents import names_drawn

Named = Mapping[str, np.ndarray]


def revised(unique_id: str, page: bytes, components: Named, forecast: Named) -> bytes:
    """The page with other numbers for the same rows. Either table may begin earlier, or have no columns."""
    headline, rest = opened(unique_id, page)
    body, tables = encoding.unpack(rest)
    for kind, columns in (("components", components), ("forecast", forecast), ("ahead", forecast)):
        if (table := tables.get(kind)) and columns:
            old = names_drawn(kind, table.exact)
            times = {name: x for name, x in table.exact.items() if name not in old}
            estimates = {name: columns[name][-len(times["x"]) :] for name in names_drawn(kind, columns)}
            tables[kind] = encoding.PageTable(times, estimates, table.noise)
        elif kind != "components":
            tables.pop(kind, None)
    return encoding.pack(headline, body, tables)
