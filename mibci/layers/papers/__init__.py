"""Layers that only the systems of docs/papers.md need. The recommended models use none of them."""
