"""Config, plan, result files and one function per workflow stage."""
