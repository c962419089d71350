"""Readers, stores and grid geometry."""
