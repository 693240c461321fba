"""Temporal filters, and the handling of lost samples."""
