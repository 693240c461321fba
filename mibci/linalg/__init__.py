"""Linear algebra on tensors, with no knowledge of EEG. Leading dimensions are batches."""
