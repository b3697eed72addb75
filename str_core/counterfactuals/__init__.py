"""What would have happened without an intervention, and how far to trust that."""
