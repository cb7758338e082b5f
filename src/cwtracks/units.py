"""Times that several layers share, in seconds."""

DAY = 86400
SHORTEST_PERIOD = 60  # An orbital period below this is refused, since the user probably meant days.
