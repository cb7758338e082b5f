"""Reading the files in which other programs write the parameters of stars and candidates.

Every format becomes a table of text with a row for each *source*, which here is one star or candidate. The caller turns
the text into numbers. A *toplist* is a search's list of its loudest templates. `known(name)` is true for the name of a
column that holds a parameter of a template, such as `freq`. `place` is the file and the line that an error names.
"""
