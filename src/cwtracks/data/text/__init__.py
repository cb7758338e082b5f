"""Reading text files of numbers, in whatever encoding, separator and decimal mark an editor or a spreadsheet gave them.

No data may be lost in silence: a line that could be data is read, or reported as skipped, or refused with an error.

A *row* is a line of data, and its *cells* are the texts between its separators. A *header* is a line that names the
columns. A *title* is any other line above the rows that is not a comment. A *label* is free text that follows a row's
numbers. The separator " " stands for any run of blanks and tabs. A *decimal comma* is the one in 110,5 for 110.5.
"""
