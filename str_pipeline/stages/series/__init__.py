"""What a worker does for one series. Rows and the last record go in, a new record comes out."""
