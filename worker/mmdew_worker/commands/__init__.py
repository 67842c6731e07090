"""One module for each sub-command, with a `main(settings) -> exit status`."""
