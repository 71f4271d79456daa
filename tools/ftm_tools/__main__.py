from ftm_tools.cli import main

main()
