from bupdate.cli import main

raise SystemExit(main())
