"""The one exception for mistakes that the user can mend."""


class UserError(ValueError):
    """Bad input. The message names the cause and the way out; commands print it without a traceback."""
