from ipdg_cn.cli import main

raise SystemExit(main())
