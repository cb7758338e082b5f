"""Uniform coordinates, boxes and the templates in them."""
