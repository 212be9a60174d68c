"""Errors that a user can act on. Each message names the file, the cause and the remedy."""


class MrfsegError(Exception):
    """A failure shown without a traceback. Exit codes follow the BIDS execution specification."""

    exit_code = 1


class InvalidBidsError(MrfsegError):
    exit_code = 16


class UnknownLevelError(MrfsegError):
    exit_code = 17


class NothingSelectedError(MrfsegError):
    exit_code = 18


class UsageError(MrfsegError, ValueError):
    exit_code = 64


class BadDataError(MrfsegError, ValueError):
    exit_code = 65


class NoInputError(MrfsegError, FileNotFoundError):
    exit_code = 66


class CannotCreateError(MrfsegError, OSError):
    exit_code = 73


class InputOutputError(MrfsegError, OSError):
    exit_code = 74
