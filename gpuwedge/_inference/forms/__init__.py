"""Statistics as sums that a back end takes, and the run that takes them under each resample."""
