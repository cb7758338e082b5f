"""`cwtracks bench`: the rates of this device, and the checks of its kernels."""
