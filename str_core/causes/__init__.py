"""Where a departure came from: the few slices of a table that account for it."""
