"""Running many series in chunks on workers, for the command line and pipelines alike."""
