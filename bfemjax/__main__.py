"""`python -m bfemjax`."""

from bfemjax.cli import main

raise SystemExit(main())
