from lrnn_fenics.cli import main

raise SystemExit(main())
