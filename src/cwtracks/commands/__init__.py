"""What the commands do outside the workflow."""
