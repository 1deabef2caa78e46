"""Helpers that depend on no other package: angle wrapping, validation, rate-limited logging and addresses."""
