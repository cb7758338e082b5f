"""A campaign's bands, banks and jobs, worked out from the config and the data's headers."""
