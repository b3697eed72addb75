"""Where data comes from: files, object storage, databases, Prometheus and upstream assets."""
