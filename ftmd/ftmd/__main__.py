from ftmd.cli import main

main()
