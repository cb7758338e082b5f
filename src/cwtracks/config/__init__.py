"""A campaign's config: its keys as pydantic models, their checks, and the reading of its YAML file.

A *section* is a mapping of keys within the config, such as `data` or `search`, and each has a subclass of `Section`.
docs/config.md explains the keys. The docstring of a section's class is copied into the JSON schema that users' editors
read, so notes for developers are written as comments instead.

Pydantic calls the validators. One with `mode="before"`, or in a `BeforeValidator`, gets what the user wrote and may
rewrite it. One with `mode="after"`, or in an `AfterValidator`, gets the converted values. Either refuses its input with
a ValueError, which `Section.parse` turns into an `InputError`: a message for the user that names the key.

A *model*, unless it is called pydantic's, is a signal model from `cwtracks.models`: the family of frequency tracks that
is searched. A `Run` describes the observing run, and a `Range` is a pair (low, high).
"""
