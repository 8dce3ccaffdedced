from gridstep.cli import main

main()
