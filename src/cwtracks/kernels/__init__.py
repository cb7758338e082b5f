"""What every JAX kernel stands on: the device, fast trigonometry and tracks."""
