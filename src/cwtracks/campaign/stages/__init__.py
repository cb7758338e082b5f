"""One function per stage of the workflow. Each is handed the paths that it reads and writes."""
