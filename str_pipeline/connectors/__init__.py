"""Where data comes from: files, object storage and databases."""
