"""Choosing the λs and the remainder's parameters: criteria with exact gradients, and the search."""
