"""Where the package meets people: files, plots and the command line."""
