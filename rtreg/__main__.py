from rtreg.cli import main

main()
