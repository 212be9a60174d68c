"""The commands: arguments, exit codes, logging and progress."""
