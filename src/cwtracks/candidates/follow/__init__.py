"""The follow-up: from a candidate to a verdict."""
