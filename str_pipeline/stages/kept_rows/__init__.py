"""With source.incremental: how the rows that the source sends become part of those that are kept."""
