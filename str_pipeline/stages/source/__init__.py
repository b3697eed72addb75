"""Which rows a run sees, and what their arrival shows of the source. `reader` is the way in."""
