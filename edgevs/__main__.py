from edgevs.cli import main

main()
