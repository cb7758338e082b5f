"""The one exception that users are meant to see."""


class InputError(ValueError):
    """Bad input. The command line prints its message with no traceback.

    Parameters
    ----------
    message : str
        Names the file or key, the cause and the remedy.

    Examples
    --------
    >>> import cwtracks
    >>> try:
    ...     cwtracks.read_boxes("missing.h5")
    ... except cwtracks.InputError as error:
    ...     print(error)
    missing.h5 does not exist. Check the path...
    """
