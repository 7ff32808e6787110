"""What is measured of the pooled rows. Nothing here sees a label, so all of it can be kept."""
