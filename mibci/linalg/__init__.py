"""Plain functions on tensors. Leading dimensions are batches."""
