"""A campaign's config: its keys as pydantic models, their checks, and the reading of its YAML file.

A *section* is a mapping of keys within the config, such as `data` or `search`, and each has a subclass of `Section`.
docs/config.md explains the keys. The docstring of a section's class is copied into the JSON schema that users' editors
read, so notes for developers are written as comments instead.
"""
