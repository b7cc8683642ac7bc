"""The ``relay-r2r`` command and its subcommands."""
