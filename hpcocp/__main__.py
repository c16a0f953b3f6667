"""`python -m hpcocp` is the hpcocp command."""

from hpcocp.cli.main import main

raise SystemExit(main())
