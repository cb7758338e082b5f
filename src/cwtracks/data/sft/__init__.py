"""Reading and writing files in LALSuite's SFT format.

A file is a sequence of *blocks*. A block is a header, a comment and a range of complex frequency bins, for one detector
and one GPS start. It holds a whole SFT, or one piece of an SFT whose band is split over several files. The bin k lies
at k / Tsft Hz. A *merged* file is one with several blocks.
"""
