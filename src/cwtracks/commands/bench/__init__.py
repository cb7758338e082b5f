"""`cwtracks bench`: measure the speed of this CPU or GPU, and check the results of its kernels (compiled functions)."""
