"""Times that several layers share, in seconds."""

DAY = 86400
SHORTEST_PERIOD = 60  # of an orbit; a smaller number was meant as days
