"""Saved files, in every version that was ever released. docs/formats.md describes them."""
