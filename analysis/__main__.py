from idfit.cli import main

raise SystemExit(main())
