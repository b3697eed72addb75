"""The places where series can be fitted. The command line's help reads this, so it imports nothing heavy."""

from typing import Literal, get_args

Backend = Literal["auto", "serial", "pool", "dask"]

BACKENDS: tuple[Backend, ...] = get_args(Backend)
BACKENDS_IN_WORDS = f"{', '.join(BACKENDS[:-1])} or {BACKENDS[-1]}"
