import sys

from sfclab.shadowing import shadowing_file

if shadowing_file():
    del sys.path[0]  # the current folder, which `python -m` adds and the `sfclab` command does not

from sfclab.cli import main

main()
