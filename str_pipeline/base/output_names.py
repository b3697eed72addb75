"""Names in a pipeline's output folder, which `storage.store` describes."""

LEDGER_FILE = "alerts.json"
DAMAGED_LEDGER_FILE = "alerts.damaged.json"
KEPT_ROWS = "rows"
# A source pattern that also covers the output folder must not read these as data.
OWN_OUTPUT = (
    "latest",
    KEPT_ROWS,
    "runs",
    "parts",
    "state",
    "work",
    "checkpoints",
    LEDGER_FILE,
    DAMAGED_LEDGER_FILE,
)
