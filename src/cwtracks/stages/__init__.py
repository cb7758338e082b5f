"""The stages of the workflow. Each is a file with one record, and `pipeline` lists them."""
