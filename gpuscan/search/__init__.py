"""One sweep over the layers for every model, and the window searches."""
