from thermo_fd.cli import main

raise SystemExit(main())
