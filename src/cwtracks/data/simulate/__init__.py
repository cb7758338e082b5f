"""Simulated noise, artefacts and signals.

A series is *heterodyned* if it has been shifted down in frequency, here so that the band's first bin lies at 0 Hz. A
*line* is a sinusoid, a *bump* is a rise of the noise over a range of frequency, and a *burst* is a brief, flat bump.
"""
