from sfclab.cli import main

main()
