"""Ready-made studies of folders of real series."""
