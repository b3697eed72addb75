"""Telling people about events and failures."""
