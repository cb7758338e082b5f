"""Times that several layers share, in seconds."""

DAY = 86400
YEAR = 365.25 * DAY
SHORTEST_PERIOD = 60  # An orbital period below this is refused, since the user probably meant days.
