"""Season graphs, and the clocks and calendars that turn timestamps into positions on them."""
