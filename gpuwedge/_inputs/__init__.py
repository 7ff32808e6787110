"""What users pass, turned into checked rows, labels and options."""
