"""The schema of a campaign's config, and its YAML."""
