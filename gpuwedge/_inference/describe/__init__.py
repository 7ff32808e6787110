"""What a result says beside its p-value. All of it comes from the observed labels."""
