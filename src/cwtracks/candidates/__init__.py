"""What there is to say of one candidate: its diagnostics, its portrait and its peak."""
