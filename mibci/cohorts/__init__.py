"""What a model can learn from other people before it sees a subject."""
