"""`python -m rrnc_net` is the `rrnc` command."""

from rrnc_net.cli.main import main

main()
