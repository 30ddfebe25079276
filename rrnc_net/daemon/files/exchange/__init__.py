"""Stream version 2: the source lists its files, each sink says which it lacks, and those go."""
