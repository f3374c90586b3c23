from brakebci.cli import main

main()
