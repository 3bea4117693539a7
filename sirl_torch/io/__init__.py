"""Logs, exports and other libraries."""
