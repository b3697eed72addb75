"""What the library raises and warns with."""


class InputError(ValueError):
    """The data or the model cannot be used as given. The message names the cause and the remedy."""


class STRWarning(UserWarning):
    """Something that the caller supplied or asked for was left out of the fit or changed."""
