from qcjax.cli.app import main

main()
