"""Detection statistics: the interface in `base`, and the paper's in `power`."""
