from lrnn_fenics.cli.commands import main

raise SystemExit(main())
