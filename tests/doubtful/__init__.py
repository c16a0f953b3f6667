"""Seeded control problems with uncertain data, and their judgement on an independent solver."""
